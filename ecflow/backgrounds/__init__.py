"""Backgrounds: each turns a tile and its halo into the projections that detectors score."""

from ecflow.backgrounds.base import Background, Global, RunShape
from ecflow.backgrounds.groups import Classes, Columnwise
from ecflow.backgrounds.local import Local
from ecflow.backgrounds.multiscale import Multiscale
from ecflow.backgrounds.pooled import Pooled
from ecflow.backgrounds.semilocal import SemiLocal
from ecflow.errors import EcflowError, suggest

BACKGROUNDS: dict[str, type[Background]] = {
    kind.name: kind for kind in (Global, SemiLocal, Local, Multiscale, Columnwise, Pooled, Classes)
}


def choose_background(name: str, context: RunShape, options: dict[str, object]) -> Background:
    """The named background. An option that it would ignore is refused; None stands for one not given."""
    kind = BACKGROUNDS.get(name.strip().lower().replace("_", "-"))
    if kind is None:
        raise EcflowError(
            f"Unknown background {name!r}.{suggest(name, BACKGROUNDS)} Choose one of "
            f"{', '.join(BACKGROUNDS)}, or pass the result of statistics()."
        )
    given = {option: value for option, value in options.items() if value is not None}
    for option in given:
        if option not in kind.options:
            takers = " or ".join(other.name for other in BACKGROUNDS.values() if option in other.options)
            raise EcflowError(
                f"{option} has no effect on the {kind.name} background. Leave it out, or choose the "
                f"background {takers}."
            )
    return kind(context, **given)
