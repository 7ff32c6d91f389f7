"""Check both cluster scripts against a real Slurm, which this starts on one machine and stops again.

    apt-get install slurm-wlm munge iproute2
    python scripts/cluster/check_slurm.py

It needs Linux, root, and fem-diffusion[cluster]. All of it runs in a network namespace that has only loopback, with
its settings and key in a temporary folder, so it touches no Slurm that the machine has. The exit status is 1 unless
the replicates from the job array and from dask-jobqueue equal those of a local run.
"""

import argparse
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parent
EQUAL = 1e-6
"""The largest difference allowed in a coefficient, which is the optimiser's tolerance."""
SETTINGS = """\
ClusterName=check
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
PropagatePrioProcess=1
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def enter_namespace():
    """Start this script again where no network but loopback exists, and where its processes end with it."""
    if os.getpid() != 1 or [name for _, name in socket.if_nameindex()] != ["lo"]:
        apart = ["--net", "--pid", "--fork", "--mount-proc", "--kill-child"]
        os.execvp("unshare", ["unshare", *apart, sys.executable, *sys.argv])
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # Slurm resolves no address on a machine whose only one is 127.0.0.1.
    subprocess.run(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)


def output(*line):
    return subprocess.run(line, capture_output=True, text=True, check=False).stdout.strip()


def wait_for(condition, what, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s for {what}.")
        time.sleep(1)


@contextmanager
def daemon(folder, *line):
    with open(folder / f"{line[0]}.log", "wb") as log, subprocess.Popen(line, stdout=log, stderr=log) as process:
        try:
            yield
        finally:
            process.terminate()


@contextmanager
def slurm(folder):
    """A controller and one node, ready for jobs."""
    host = socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(SETTINGS.format(host=host, folder=folder))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # unused, but version 2 would call on systemd
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    (folder / "state").mkdir()
    (folder / "spool").mkdir()
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    places = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    with ExitStack() as daemons:
        daemons.enter_context(daemon(folder, "munged", "--foreground", f"--socket={folder}/munge.socket", *places))
        wait_for((folder / "munge.socket").exists, "munged", 30)
        daemons.enter_context(daemon(folder, "slurmctld", "-D"))
        daemons.enter_context(daemon(folder, "slurmd", "-D"))
        wait_for(lambda: output("sinfo", "--noheader", "--format=%T") == "idle", "the node", 60)
        print(f"{output('sinfo', '--version')} is running.", flush=True)
        yield


def wait_for_jobs():
    wait_for(lambda: not output("squeue", "--noheader"), "the jobs", 1800)


def bootstrap_three_ways(study, model, replicates):
    """Write local.h5, array/bootstrap.h5 and dask.h5 in the working folder."""
    options = ["--model", model, "--replicates", str(replicates), "--seed", "1"]
    subprocess.run([SCRIPTS / "slurm_array.sh", study, model, "array", str(replicates), "2", "1"], check=True)
    wait_for_jobs()
    if not Path("array/bootstrap.txt").exists():
        sys.exit(f"The job array failed. Its logs are in {Path('array').resolve()}.")
    cluster = ["--interface", "lo", "--jobs", "2", "--cores", "1", "--wait", "300"]
    script = [sys.executable, SCRIPTS / "dask_slurm.py"]
    subprocess.run([*script, study, *options, *cluster, "--out", "dask.h5"], check=True)
    wait_for_jobs()
    subprocess.run(["fem-diffusion", "bootstrap", study, *options, "--workers", "1", "--out", "local.h5"], check=True)


def same_as_local(path, replicates):
    import h5py

    with h5py.File("local.h5") as local, h5py.File(path) as other:
        ours, theirs = (file["batch/values/theta"][()] for file in (local, other))
    difference = abs(ours - theirs).max() if len(ours) == len(theirs) == replicates else float("inf")
    print(f"{path}: {len(theirs)} of {replicates} replicates, differing from the local run by {difference:.1e} at most")
    return difference <= EQUAL


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--study", type=Path, default=SCRIPTS.parents[1] / "meshes" / "meadows" / "study.toml")
    parser.add_argument("--model", default="A")
    parser.add_argument("--replicates", type=int, default=20)
    args = parser.parse_args()
    os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    if lacking := [name for name in ("munged", "slurmctld", "slurmd", "unshare", "ip") if not shutil.which(name)]:
        parser.error(f"install {', '.join(lacking)} first")
    enter_namespace()

    study, folder = args.study.resolve(), Path(tempfile.mkdtemp(prefix="slurm-check-"))
    folder.chmod(0o755)  # munged refuses a socket that not everyone can reach
    os.chdir(folder)
    print(f"Logs and results are in {folder}.", flush=True)
    with slurm(folder):
        bootstrap_three_ways(study, args.model, args.replicates)
    verdicts = [same_as_local(path, args.replicates) for path in ("array/bootstrap.h5", "dask.h5")]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
