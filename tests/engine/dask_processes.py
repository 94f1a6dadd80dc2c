"""A Dask scheduler and workers as real processes on loopback, which a test may kill, stop or start late."""

import asyncio
import json
import logging
import multiprocessing
import os
import sys
from contextlib import contextmanager

LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
# Only a fault waits this long, however loaded the machine.
PATIENCE = 120

# Forked from a process that has made the imports, each starts in a tenth of the time.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["distributed", "pytest", "scipy.linalg", "mmtomo_cli.api.moments"])


def _serve(role, file, ready, version):
    import distributed

    logging.disable()
    os.chdir(file.parent)
    if version is None:
        sys.modules.update({name: None for name in ["mmtomo_cli", *sys.modules] if name.startswith("mmtomo_cli")})
    elif version:
        import mmtomo_cli.version

        mmtomo_cli.version.VERSION = version
    options = {"port": 0} if role == "Scheduler" else {"nthreads": 1, "memory_limit": 0, "local_directory": "."}

    async def serve():
        async with getattr(distributed, role)(scheduler_file=str(file), **LOOPBACK, **options) as server:
            ready.send(server.address)
            await server.finished()

    asyncio.run(serve())


class Cluster:
    """`version` is that of mmtomo in a process: None for no mmtomo at all, and by default the real one."""

    def __init__(self, folder):
        self.file, self.processes = folder / "scheduler.json", []

    def start(self, role="Worker", version=""):
        waiting, ready = _FORKS.Pipe(duplex=False)
        process = _FORKS.Process(target=_serve, args=(role, self.file, ready, version), daemon=True)
        process.start()
        ready.close()
        self.processes.append(process)
        assert waiting.poll(PATIENCE) and waiting.recv().startswith("tcp://127.0.0.1:")
        return process


@contextmanager
def running_cluster(folder, workers=1, scheduler_version=""):
    cluster = Cluster(folder)
    try:
        cluster.scheduler = cluster.start("Scheduler", scheduler_version)
        cluster.address = json.loads(cluster.file.read_text())["address"]
        cluster.workers = [cluster.start() for _ in range(workers)]
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.join()
