from pathlib import Path
from typing import Annotated

import ecflow
from ecflow.cli import flags
from ecflow.cli.computing import computing
from ecflow.cli.objects import print_objects


def demo(
    output: Annotated[Path, flags.output("The folder for the scene and results.")] = Path("ecflow-demo"),
) -> None:
    """Make a scene with hidden targets, strangers and a deposit, and search it on a local cluster."""
    from ecflow.report.demo_picture import save_demo_picture
    from ecflow.stages.evaluate.demo import DEPOSIT, SHAPE, count_found, make_demo
    from ecflow.workflow.config.sections import ClusterSection
    from ecflow.workflow.execution.clusters import local_client

    demo = make_demo(output)
    scene, library = ecflow.open_scene(demo.header), ecflow.open_targets(demo.library)
    names, hidden = library["target"].values.tolist(), demo.truth["target"].value_counts()
    counts = ", ".join(f"{hidden.get(name, 0)} of {name}" for name in names if name != DEPOSIT)
    print(f"Made {demo.header}, of {' × '.join(map(str, SHAPE))}.")
    print(f"It hides {counts}, {hidden['']} strangers and a deposit of {DEPOSIT}.")
    with local_client(ClusterSection(workers=2), set_as_default=True), computing():
        objects = ecflow.search(scene, library)
        ecflow.write(
            ecflow.detect(scene, ecflow.open_targets(demo.target)), output / "scores.zarr", overwrite=True
        )
    print_objects(objects)

    picture = output / "demo.png"
    save_demo_picture(scene, names, demo, objects, picture)
    found, has_deposit, wrong = count_found(demo, objects)
    targets = len(demo.truth) - hidden[""]
    deposit = "and" if has_deposit else "but not"
    print(f"Found {found} of {targets} targets {deposit} the deposit, with {wrong} false alarm(s).")
    print(f"Picture: {picture}")
