"""The results so far: a file of JSON lines for each pass. Delete one to run that pass again."""

import json

from benchmarks import harness

FOLDER = harness.RESULTS / "cutest"


def read(name):
    path = FOLDER / f"{name}.jsonl"
    records = map(json.loads, path.read_text().splitlines()) if path.exists() else []
    return {record["problem"]: record for record in records}


def append(name, problem, record):
    FOLDER.mkdir(parents=True, exist_ok=True)
    with (FOLDER / f"{name}.jsonl").open("a") as file:
        file.write(json.dumps({"problem": problem, **record}) + "\n")
