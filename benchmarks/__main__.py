"""Print the side-by-side tables, and optionally write them into docs/benchmarks.md."""

import argparse
import json
import logging
import warnings
from pathlib import Path

from benchmarks import (
    accuracy,
    calls,
    field,
    field_models,
    growth,
    large,
    report,
    speed,
    trap_table,
)

# The latest result of each part, so that some can be measured again without the rest.
RESULTS = Path(__file__).parents[1] / "build" / "benchmarks.json"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    everything = [*speed.LINEUP, "black-boxes", "accuracy", "set-up", "growth"]
    everything += ["field", "field-set-up", "sums", "large", "traps"]
    parser.add_argument("parts", nargs="*", help=f"by default all of: {' '.join(everything)}")
    parser.add_argument("--data", type=Path, help="a folder with the posteriordb JSON files")
    parser.add_argument("--black-box-data", type=Path, help="holds data/ and reference.json")
    parser.add_argument("--nautilus", action="store_true", help="add that slow peer to black-boxes")
    parser.add_argument("--field", type=Path, help="the same for the field models")
    parser.add_argument("--write", action="store_true", help="update the page and its figure")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(everything):
        parser.error(f"unknown parts: {' '.join(sorted(unknown))}")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")

    field_models.FOLDER[0] = options.field
    tables = {
        "accuracy": lambda: accuracy.check(options.data),
        "black-boxes": lambda: calls.compare(options.black_box_data, options.nautilus),
        "set-up": growth.set_up,
        "growth": growth.growth,
        "field": field.compare,
        "field-set-up": growth.field_set_up,
        "sums": growth.sums,
        "large": large.compare,
        "traps": trap_table.compare,
    }
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    RESULTS.parent.mkdir(exist_ok=True)
    print(report.machine())
    for part in options.parts or everything:
        if part in speed.NEED_DATA and options.data is None:
            print(f"\n{part} needs --data, so it is left out.")
            continue
        if part.startswith("field") and options.field is None:
            print(f"\n{part} needs --field, so it is left out.")
            continue
        results[part] = (
            list(tables[part]()) if part in tables else speed.compare(part, options.data)
        )
        RESULTS.write_text(json.dumps(results))
        print(f"\n{report.table(results[part])}", flush=True)

    if options.write:
        sections = {part: report.table(results[part]) for part in tables if part in results}
        if rows := [row for name in speed.LINEUP for row in results.get(name, [])]:
            sections["speed"] = report.table(rows)
            report.draw(rows)
        report.write(sections | {"machine": report.machine()})


if __name__ == "__main__":
    main()
