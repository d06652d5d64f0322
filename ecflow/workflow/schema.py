"""The JSON Schema of a workflow file, which `python -m` on this prints."""

import json

from ecflow.workflow.config.sections import Workflow


def json_schema() -> dict[str, object]:
    schema = Workflow.model_json_schema() | {"title": "ecflow workflow"}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


if __name__ == "__main__":
    print(json.dumps(json_schema(), indent=2))
