"""Time and peak memory of reading a million-row log, beside pandas on the same file.

pandas only parses: it neither checks the cells nor bounds them.  Usage: python benchmarks/logs.py [ROWS]
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from importlib.util import find_spec
from pathlib import Path
from random import Random

SECONDS, MEGABYTES = 5, 500
MODEL = {
    "states": {"S": {"range": [0, 100]}},
    "inputs": {"D": {"error": "2%"}},
    "rates": {"S": "-D * S"},
    "outputs": {"y": {"value": "S", "error": "3%"}, "S_lab": {"value": "S", "error": 0.1}},
}
STYLES = {
    "elapsed time": {},
    "ISO timestamps": {"parse_dates": ["time"]},
    "day-first, decimal commas": {"sep": ";", "decimal": ",", "parse_dates": ["time"], "dayfirst": True},
}


def write(path, style, rows):
    random, start = Random(1), datetime(2024, 1, 1)
    with open(path, "w") as file:
        file.write("time,D,y,S_lab,operator\n".replace(",", STYLES[style].get("sep", ",")))
        for row in range(rows):
            lab = f"{random.uniform(0, 5):.3f}" if row % 100 == 0 else "NA" if row % 100 == 1 else ""
            rest = f",{random.uniform(0, 1):.4f},{random.uniform(0, 5):.6f},{lab},night shift\n"
            moment = start + timedelta(seconds=row)
            if style == "elapsed time":
                file.write(f"{row / 1000}{rest}")
            elif style == "ISO timestamps":
                file.write(moment.isoformat() + rest)
            else:
                file.write(f"{moment:%d.%m.%Y %H:%M:%S}" + rest.replace(",", ";").replace(".", ","))


def measure(reader, path, style):
    if reader == "imhse":
        from imhse import Model, read_log

        model, start = Model.from_dict(MODEL), time.process_time()
        rows = len(read_log(path, model))
    else:
        import pandas

        start = time.process_time()
        rows = len(pandas.read_csv(path, **STYLES[style]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(json.dumps([rows, time.process_time() - start, peak]))


def main(rows=1_000_000):
    holds = True
    print(f"{rows:,} rows; CPU seconds and peak MB of the whole process (limits: {SECONDS} s, {MEGABYTES} MB)")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for style in STYLES:
            write(path, style, int(rows))
            line = f"{style:28}"
            for reader in filter(find_spec, ["imhse", "pandas"]):
                call = [sys.executable, __file__, "--measure", reader, path, style]
                found, seconds, peak = json.loads(subprocess.run(call, check=True, stdout=subprocess.PIPE).stdout)
                assert found == rows
                holds &= reader != "imhse" or (seconds < SECONDS and peak < MEGABYTES)
                line += f"{reader:>8} {seconds:5.2f} s {peak:4.0f} MB"
            print(line, flush=True)
    return int(not holds)


if __name__ == "__main__":
    sys.exit(measure(*sys.argv[2:]) if sys.argv[1:2] == ["--measure"] else main(*map(int, sys.argv[1:])))
