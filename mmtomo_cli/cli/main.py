"""The `mmtomo` command. It loads no numerical library until a command runs."""

import atexit
import gc
import importlib
import os
import signal
import sys
from difflib import get_close_matches
from types import FrameType
from typing import Any

import click

from mmtomo_cli.cli.console import guard_streams, say
from mmtomo_cli.errors import MmtomoError
from mmtomo_cli.resources import keep_freed_memory
from mmtomo_cli.version import VERSION

# The commands, in the order of the help page. Each has the module of its name, but `import` is a word of Python's.
_RECORDS = ("plan", "simulate", "import", "extract", "inspect")
_ANALYSES = ("reconstruct-q", "reconstruct-rho", "reconstruct-gaussian", "moments")
_RESULTS = ("merge", "plot", "export")
# What people try as a command, and the command that gives it.
_WANTED = {"wigner": "reconstruct-q DATA --method ml --s wigner", "squeezing": "moments DATA --order 2"}
_WANTED |= {word: f"reconstruct-{word} DATA" for word in ("q", "rho", "gaussian")}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*_RECORDS, *_ANALYSES, *_RESULTS, "examples"]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        module = "import_" if cmd_name == "import" else cmd_name.replace("-", "_")
        return importlib.import_module(f"mmtomo_cli.cli.{module}").command

    def resolve_command(self, ctx: click.Context, args: list[str]) -> tuple[Any, Any, list[str]]:
        known = {name: name for name in self.list_commands(ctx)}
        if args[0] in known or args[0].startswith("-") or ctx.resilient_parsing:
            return super().resolve_command(ctx, args)
        meant = get_close_matches(args[0].lower().removeprefix("reconstruct-"), known | _WANTED)
        step = f"try mmtomo {(known | _WANTED)[meant[0]]}" if meant else "mmtomo --help lists them"
        raise click.UsageError(f"No such command {args[0]!r}; {step}")

    def invoke(self, ctx: click.Context) -> None:
        # Handled here because click would turn both of the last two into exit code 1.
        try:
            super().invoke(ctx)
            sys.stdout.flush()
        except MmtomoError as error:
            say(f"error: {error.message}")
            ctx.exit(error.exit_code)
        except click.UsageError as error:
            say(f"error: {error.format_message()}")
            ctx.exit(error.exit_code)
        except MemoryError:
            say("error: out of memory; lower --jobs, the cutoff, the order or the number of points")
            ctx.exit(1)
        except KeyboardInterrupt:
            say("interrupted")
            ctx.exit(130)
        except BrokenPipeError:
            ctx.exit(0)
        except OSError as error:
            say(f"error: {error.filename or 'standard output'}: {error.strerror or error}")
            ctx.exit(1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(VERSION, prog_name="mmtomo")
def mmtomo() -> None:
    """Multimode homodyne tomography with a single local oscillator (LO).

    \b
    Example:
      mmtomo simulate split-squeezed --eta 0.8 -o data.h5
      mmtomo reconstruct-q data.h5 --plot q.png
    """


def _interrupt(number: int, frame: FrameType | None) -> None:
    # A hang-up often comes twice, from the terminal and from the shell. The second must not stop the cleaning up.
    if not isinstance(sys.exc_info()[1], KeyboardInterrupt):
        raise KeyboardInterrupt


def _clean_up_on_signals() -> None:
    """Treat a batch system's SIGTERM, a closed terminal and Ctrl-Break as Ctrl-C, but leave `nohup` its effect."""
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)


def main() -> None:
    """Run the command line."""
    _clean_up_on_signals()
    guard_streams()
    # BLAS starts its threads on import; the engine spends --jobs on its own.
    for library in ("OPENBLAS", "MKL", "OMP", "BLIS"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    # Idle threads spin for 2^this cycles. By default those of NumPy's BLAS would starve those of SciPy's.
    os.environ["OPENBLAS_THREAD_TIMEOUT"] = "20"
    keep_freed_memory()
    # Python would otherwise search every loaded module for cycles as it exits.
    atexit.register(gc.freeze)
    mmtomo(prog_name="mmtomo")
