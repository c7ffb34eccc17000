"""The status, value, time and first engine of each generated model, and what a change did to them.

python benchmarks/generated.py before.csv --models 2000
python benchmarks/generated.py after.csv --models 2000 --against before.csv
"""

import argparse
import csv
import sys
import time
from collections import Counter
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests" / "support"))

from generated_judge import verdict
from generated_models import generated
from hard_models import disguised

FAMILIES = {"plain": generated, "disguised": disguised}
MODELS_PER_SEED, SAME_VALUE = 1_000_000, 1e-4


def measured(family, number):
    model, began = FAMILIES[family](number), time.process_time()
    try:
        status, fault = verdict(model), ""
    except Exception as error:
        status, fault = "FALSE" if isinstance(error, AssertionError) else "CRASH", repr(error)[:200]
    result = model.problem.result
    return {
        "number": str(number),
        "fate": model.fate,
        "status": status,
        "value": result.value if result else float("nan"),
        "seconds": result.timings["total"] if result else time.process_time() - began,
        "engine": result.stages[0].name if result and result.stages else "",
        "fault": fault,
    }


def summary(rows):
    solvable = [row for row in rows if row["fate"] == "solvable"]
    solved = sum(row["status"] == "optimal" for row in solvable)
    faults = sum(bool(row["fault"]) for row in rows)
    proved = sum(row["status"] == row["fate"] for row in rows)
    seconds = sum(float(row["seconds"]) for row in rows)
    return (
        f"{solved} of {len(solvable)} solved, {proved} proved to have no optimum, "
        f"{faults} false or crashed, {seconds:.1f} s"
    )


def compare(rows, path):
    with path.open() as stream:
        earlier = {row["number"]: row for row in csv.DictReader(stream)}
    pairs = [(earlier[row["number"]], row) for row in rows if row["number"] in earlier]
    print("before:", summary([old for old, _ in pairs]))
    moved = 0
    for old, new in pairs:
        if old["status"] != new["status"]:
            print(f"  {new['number']} ({new['fate']}): {old['status']} -> {new['status']}")
        elif new["status"] == "optimal":
            moved += abs(float(old["value"]) - new["value"]) > SAME_VALUE * (1 + abs(new["value"]))
    print(f"{moved} ended at another value")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("record", type=Path, help="the CSV file to write")
    parser.add_argument("--family", choices=FAMILIES, default="disguised")
    parser.add_argument("--models", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--against", type=Path, help="an earlier record")
    args = parser.parse_args()
    first = MODELS_PER_SEED * args.seed
    rows = [measured(args.family, number) for number in range(first, first + args.models)]
    with args.record.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, rows[0].keys())
        writer.writeheader()
        writer.writerows(rows)
    print(summary(rows), dict(Counter(row["engine"] for row in rows)), sep="\n")
    for row in rows:
        if row["fault"]:
            print(f"  {row['number']}: {row['fault']}")
    if args.against:
        compare(rows, args.against)


if __name__ == "__main__":
    main()
