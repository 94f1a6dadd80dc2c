"""A real SLURM of one node, in namespaces of its own.

Its network has only loopback, and every daemon and job ends with the process that started them.
It needs Linux, root, and Debian's packages slurm-wlm, munge and iproute2.
"""

import os
import shutil
import socket
import subprocess
import sys
import time

NAMESPACES = ["unshare", "--net", "--uts", "--pid", "--mount-proc", "--fork", "--kill-child"]
PROGRAMS = ["unshare", "ip", "munged", "slurmctld", "slurmd", "sbatch"]
PATIENCE_SECONDS = 300
_INSIDE = "MMTOMO_IN_SLURM_NAMESPACES"


def enter_namespaces():
    """Start this program again, as the first process of new namespaces, unless it is that already."""
    if os.getpid() == 1 and _INSIDE in os.environ:
        return
    if os.geteuid() != 0 or not all(map(shutil.which, PROGRAMS)):
        raise SystemExit("this needs root, and: apt-get install --no-install-recommends slurm-wlm munge iproute2")
    os.execvpe("unshare", [*NAMESPACES, sys.executable, *sys.orig_argv[1:]], os.environ | {_INSIDE: "1"})


def shell(script, **variables):
    """What a bash script prints. It must succeed."""
    options = {"env": os.environ | variables, "stdout": subprocess.PIPE, "text": True, "timeout": PATIENCE_SECONDS}
    return subprocess.run(["bash", "-euc", script], check=True, **options).stdout.strip()


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"gave up waiting for {what}; the queue is:\n{shell('squeue')}")
        time.sleep(0.5)


def start(folder):
    """Start the daemons, with their files in `folder`, and point SLURM's commands at them."""
    socket.sethostname("localhost")
    # With 127.0.0.1 as the only address, the C library says that there is no IPv4, and SLURM resolves no name.
    shell("ip link set lo up; ip address add 127.0.0.2/8 dev lo")

    key, munge = folder / "key", folder / "munge"
    key.touch(0o600)
    key.write_bytes(os.urandom(128))
    files = {"key-file": key, "socket": munge} | {f"{kind}-file": f"{munge}.{kind}" for kind in ("pid", "log", "seed")}
    subprocess.run(["munged", "--force", *(f"--{name}={path}" for name, path in files.items())], check=True)

    settings = {
        "ClusterName": "mmtomo",
        "SlurmUser": "root",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "AuthInfo": f"socket={munge}",
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder,
        # CPUs and memory are handed out, as on a real cluster, but no cgroup enforces them.
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU_Memory",
        "ProctrackType": "proctrack/linuxproc",
        # The node claims what the manual's jobs ask for, whatever the machine has.
        "SlurmdParameters": "config_overrides",
        "NodeName": "localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=12288",
        "PartitionName": "all Nodes=localhost Default=YES",
    }
    for daemon in ("Slurmctld", "Slurmd"):
        settings |= {f"{daemon}{kind}File": folder / f"{daemon.lower()}.{kind.lower()}" for kind in ("Pid", "Log")}
    (folder / "slurm.conf").write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    for daemon in ("slurmctld", "slurmd"):
        subprocess.run([daemon], check=True)
    wait_until(lambda: shell("sinfo --noheader --format %t") == "idle", "the node")
