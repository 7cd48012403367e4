"""Cores, fresh processes and versions. Imports nothing that starts a thread."""

import importlib
import importlib.metadata
import os
import pickle
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
THREAD_LIMITS = ["OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"]
POLL_SECONDS = 0.01


def available_cores():
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def pin(cores=1):
    """Confine this process and its children. Call it before importing NumPy or JAX."""
    os.environ.update({f"{name}_NUM_THREADS": "1" for name in THREAD_LIMITS})
    # A child process must find room on the same GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Compile times must be real ones.
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ["JAXVARMA_CACHE"] = "off"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])
    else:
        print("This system cannot pin a process: times are not per core.", flush=True)


def best_seconds(call, repeats):
    """The shortest wall time of several calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def versions(*packages):
    found = {"python": platform.python_version()}
    return found | {name: importlib.metadata.version(name) for name in packages}


def describe():
    """The hardware, and the device that JAX computes on."""
    import jax

    cpu = _field("/proc/cpuinfo", "model name") or platform.processor()
    device = jax.devices()[0]
    return {
        "cpu": cpu,
        "cores": available_cores(),
        "system": f"{platform.system()} {platform.machine()}",
        "device": f"{device.platform} ({device.device_kind})",
        **versions("jaxvarma", "jax", "jaxlib", "numpy"),
    }


def show(facts):
    print(", ".join(f"{name} {value}" for name, value in facts.items()), flush=True)


def run_parts(parser, functions):
    """Run the functions named on the command line, or all of them, on the options."""
    parts = {function.__name__: function for function in functions}
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part {', '.join(unknown)}; choose from {', '.join(parts)}")
    sys.stdout.reconfigure(line_buffering=True)
    # Asked of a child, so that this process never holds an accelerator's memory.
    show(fresh(describe, cores=available_cores()))
    for name in options.parts or parts:
        print(f"\n{name}: {parts[name].__doc__}")
        parts[name](options)


def fresh(function, *args, python=sys.executable, cores=1):
    """`function(*args)` in a new, pinned process, perhaps of another interpreter."""
    return _spawn(function, args, python, cores, watch=False)[0]


def fresh_with_memory(function, *args, cores=1):
    """Like `fresh`, with the process's peak anonymous memory in bytes (Linux only).

    The kernel's own high-water mark counts the pages of mapped files, so this is
    sampled instead.
    """
    return _spawn(function, args, sys.executable, cores, watch=True)


def _spawn(function, args, python, cores, watch):
    # The spec has the importable name even of a module run with -m.
    module = sys.modules[function.__module__].__spec__.name
    with tempfile.TemporaryDirectory() as folder:
        mailbox = Path(folder, "call.pickle")
        mailbox.write_bytes(pickle.dumps((module, function.__name__, args)))
        python = os.path.abspath(python) if os.sep in python else python
        command = [python, "-m", "bench.machine", str(mailbox), str(cores)]
        peak = 0
        with subprocess.Popen(command, cwd=ROOT) as child:
            while watch and child.poll() is None:
                if anonymous := _field(f"/proc/{child.pid}/status", "RssAnon"):
                    peak = max(peak, 1024 * int(anonymous.split()[0]))
                time.sleep(POLL_SECONDS)
        if child.returncode:
            raise SystemExit(f"{module}.{function.__name__} failed under {python}.")
        return pickle.loads(mailbox.read_bytes()), peak or float("nan")


def _field(path, name):
    """The value on the line "name: value" of a file, or None."""
    try:
        lines = Path(path).read_text().splitlines()
    except OSError:
        return None
    return next((x.split(":")[1].strip() for x in lines if x.startswith(name)), None)


def _serve(mailbox, cores):
    pin(cores)
    module, name, args = pickle.loads(mailbox.read_bytes())
    result = getattr(importlib.import_module(module), name)(*args)
    mailbox.write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), int(sys.argv[2]))
