"""Run `roadfuse` with this script's arguments, and print what it used as a last line of JSON."""

import json
import os
import resource
import sys
import time


def main():
    if child := os.fork():  # a process's peak memory starts at its parent's size, so a small parent comes between
        sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    began = time.perf_counter()
    from roadfuse import cli

    try:
        cli.main(sys.argv[1:])
    finally:
        own, workers = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        used = {
            "wall_s": time.perf_counter() - began,
            "cpu_s": own.ru_utime + own.ru_stime,
            "workers_cpu_s": workers.ru_utime + workers.ru_stime,
            "peak_mb": own.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6,
        }
        print(json.dumps(used))


if __name__ == "__main__":
    main()
