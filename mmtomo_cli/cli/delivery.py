"""Getting a result to its files and to standard output."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, fields
from typing import Any

from mmtomo_cli.api.outputs import save, text_kind
from mmtomo_cli.api.plot import plot, plot_kind
from mmtomo_cli.cli.console import Reporter, exact_stdout, say
from mmtomo_cli.errors import MmtomoError, StorageError, UsageError
from mmtomo_cli.inference.result import Result
from mmtomo_cli.report.formats import WRITERS
from mmtomo_cli.report.presenters import presenter
from mmtomo_cli.storage.atomic import STREAM, check_output, reason


@dataclass(frozen=True)
class Delivery:
    """The options that say where a result goes."""

    output: str | None
    text_format: str | None
    plot: str | None
    strict: bool
    quiet: bool
    force: bool
    derived: bool
    full: bool

    @staticmethod
    def take(inputs: Sequence[str], options: dict[str, Any]) -> "Delivery":
        """Remove its options from `options`, and refuse bad outputs before any work is done."""
        delivery = Delivery(**{field.name: options.pop(field.name) for field in fields(Delivery)})
        inputs = [*inputs, *filter(None, map(options.get, ("compare", "basis", "nullifiers")))]
        kinds = {delivery.text_format or "csv", text_kind(delivery._file) if delivery._file else "csv"}
        if delivery.derived and kinds != {"csv"}:
            raise UsageError("--derived gives CSV; the other formats hold the derived quantities anyway")
        if delivery.plot:
            plot_kind(delivery.plot)
            if delivery.output and os.path.realpath(delivery.plot) == os.path.realpath(delivery.output):
                raise UsageError("-o and --plot name the same file")
        for path in filter(None, (delivery._file, delivery.plot)):
            check_output(path, force=delivery.force, inputs=inputs)
        return delivery

    def reporter(self, *, clock: bool = True) -> Reporter:
        return Reporter(quiet=self.quiet, strict=self.strict, clock=clock)

    @property
    def shown_format(self) -> str | None:
        """What standard output gets. A file takes the place of the CSV in a pipe."""
        if self.text_format or self._file == STREAM:
            return self.text_format
        for_reading = self.full or sys.stdout.isatty()
        piped_derived = self.derived and not self._file
        return "table" if for_reading and not piped_derived else None if self._file else "csv"

    @property
    def _file(self) -> str | None:
        return None if self.output == STREAM and self.text_format else self.output

    def send(self, result: Result, *, files_only: bool = False) -> None:
        """Write the files, and then print. With `files_only`, write the files alone."""
        # A file comes before the plot, which may fail. A pipe comes after it, since its reader may leave early.
        if self._file and self._file != STREAM:
            save(result, self._file, force=self.force, derived=self.derived)
        with plotted(result, self.plot, force=self.force):
            if self._file == STREAM:
                save(result, STREAM)
            if not files_only:
                self._print(result)

    def _print(self, result: Result) -> None:
        table = self.shown_format == "table"
        lines = [] if table else presenter(result).summary_lines()
        if "csv" in (self.shown_format, self._file and text_kind(self._file)) and result.derived and not self.derived:
            lines.append("the CSV holds no derived quantity and no verdict; --derived gives those")
        for line in () if self.quiet else lines:
            say(line)
        if table:
            presenter(result).print(sys.stdout, full=self.full)
        elif self.shown_format:
            WRITERS["derived" if self.derived else self.shown_format](result, exact_stdout())


@contextmanager
def plotted(subject: Any, path: str | None, *, force: bool) -> Iterator[None]:
    """Draw `subject` into `path`, if there is one. Any failure is raised only after the block has printed the rest."""
    failure = None
    try:
        if path:
            plot(subject, path, force=force)
    except MmtomoError as error:
        failure = error.message if isinstance(error, StorageError) else f"{path}: cannot draw: {error.message}"
    except Exception as error:
        failure = f"{path}: cannot draw: {type(error).__name__}: {reason(error)}".removesuffix(": ")
    with suppress(BrokenPipeError) if failure else nullcontext():
        yield
        sys.stdout.flush()
    if failure:
        raise StorageError(f"{failure}; only the plot is missing")


def run_analysis(command: str, verb: Callable[..., Result], options: dict[str, Any]) -> None:
    """Run an analysis command, or `merge`, with its parsed options: whole, or one shard."""
    data, shard = options.pop("data"), options.pop("shard", None)
    delivery = Delivery.take(data, options)
    if shard is None:
        with delivery.reporter() as reporter:
            result = verb(data, observer=reporter, **options)
        delivery.send(result)
        return
    if delivery.output is None or delivery.plot or delivery.text_format or delivery.derived or delivery.full:
        raise UsageError(
            "--shard writes a part for mmtomo merge: give -o FILE; --plot, --format, --full and --derived go to merge"
        )
    from mmtomo_cli.api.shards import run_shard

    with delivery.reporter() as reporter:
        run_shard(command, data, delivery.output, shard=shard, force=delivery.force, observer=reporter, **options)
