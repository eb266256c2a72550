"""Checks a Kubernetes manifest against the API's types, with no cluster.

kubectl validates only against a running cluster. Kubernetes' Python client has the same types built
in. It refuses an object that lacks a required field, drops fields that it does not know, and converts
values of the wrong type. So an object is valid if it comes back from those types unchanged.
"""

import difflib
import json
import sys
from types import SimpleNamespace

import yaml
from kubernetes.client import ApiClient


def differences(written):
    client = ApiClient()
    version = written["apiVersion"].rpartition("/")[2]
    typed = client.deserialize(SimpleNamespace(data=json.dumps(written)), version.capitalize() + written["kind"])
    understood = client.sanitize_for_serialization(typed)
    lines = [json.dumps(it, indent=2, sort_keys=True).splitlines() for it in (written, understood)]
    return list(difflib.unified_diff(*lines, "written", "understood", lineterm=""))


def main(path):
    with open(path, encoding="utf-8") as file:
        objects = list(yaml.safe_load_all(file))
    if not objects:
        sys.exit(f"{path} holds no objects")
    for written in objects:
        if found := differences(written):
            sys.exit("\n".join([f"{path}: the {written['kind']} has an unknown field or a wrong type", *found]))
    print(f"The {len(objects)} objects in {path} fit the types of Kubernetes.")


if __name__ == "__main__":
    main(sys.argv[1])
