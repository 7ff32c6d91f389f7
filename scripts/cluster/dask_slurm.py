"""A bootstrap on Slurm through dask-jobqueue. Run it on a node that may submit jobs; run it again to resume.

python scripts/cluster/dask_slurm.py study.toml --out bootstrap.h5 --interface ib0 --jobs 10
"""

import argparse
import os
import sys

from dask.distributed import Client
from dask_jobqueue import SLURMCluster
from dask_jobqueue.slurm import SLURMJob

import fem_diffusion as fd

NO_DASHBOARD = "127.0.0.1:0"
"""Even with the dashboard off, Dask serves status pages, and on every interface unless it is given an address."""


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", help="the study file")
    parser.add_argument("--out", required=True, help="the results file")
    parser.add_argument("--interface", required=True, help="the cluster's private network, such as ib0")
    parser.add_argument("--model", help="a model of the study (default: its first)")
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=4, help="Slurm jobs to ask for")
    parser.add_argument("--cores", type=int, default=8, help="cores a job")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--wait", default="86400", help="seconds for which the jobs may all be queued (default: a day)")
    parser.add_argument("--partition")
    parser.add_argument("--account")
    parser.add_argument("--show-job", action="store_true", help="print the workers' job script, and submit nothing")
    args = parser.parse_args()

    job = {
        "cores": args.cores,
        "processes": args.cores,  # one thread a process, since part of each task holds Python's lock
        "memory": f"{2 * args.cores} GB",
        "walltime": args.walltime,
        "queue": args.partition,
        "account": args.account,
        "interface": args.interface,
        "worker_extra_args": ["--no-dashboard", "--dashboard-address", NO_DASHBOARD],
    }
    if args.show_job:
        print(SLURMJob("SCHEDULER", **job).job_script())
        return

    os.environ["FEM_DIFFUSION_WAIT"] = args.wait
    study = fd.Study.load(args.study)
    scheduler = {"dashboard": False, "dashboard_address": NO_DASHBOARD}
    with SLURMCluster(scheduler_options=scheduler, **job) as cluster, Client(cluster) as client:
        cluster.scale(jobs=args.jobs)
        print(study.bootstrap(args.model, replicates=args.replicates, seed=args.seed, scheduler=client, out=args.out))


if __name__ == "__main__":
    try:
        main()
    except fd.InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
