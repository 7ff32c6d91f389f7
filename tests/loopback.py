"""Runs a Dask scheduler, a worker or the command in a process that cannot reach beyond 127.0.0.1.

`python -m loopback scheduler` prints its address. `python -m loopback worker ADDRESS` joins it.
"""

import asyncio
import sys

LOOPBACK = "127.0.0.1"
QUIET = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}


def _refuse_other_hosts(event, arguments):
    if event in ("socket.bind", "socket.connect") and isinstance(address := arguments[1], tuple):
        assert address[0] == LOOPBACK, f"{event} to {address}"


async def _serve(role, *address):
    from distributed import Scheduler, Worker

    server = Scheduler(port=0, **QUIET) if role == "scheduler" else Worker(*address, nthreads=1, **QUIET)
    async with server:
        print(server.address, flush=True)
        await server.finished()


if __name__ == "__main__":
    sys.addaudithook(_refuse_other_hosts)
    if sys.argv[1] in ("scheduler", "worker"):
        asyncio.run(_serve(*sys.argv[1:]))
    else:
        from fem_diffusion.cli import main

        sys.exit(main(sys.argv[1:]))
