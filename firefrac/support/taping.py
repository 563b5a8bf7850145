"""firefrac under pyadjoint, which cannot see into it."""

from pyadjoint import annotate_tape


def refuse_tape(name: str) -> None:
    """Raise if a tape is annotating: it would miss this call, and give a wrong gradient."""
    if annotate_tape():
        raise NotImplementedError(
            f"{name} is not taped by pyadjoint, so a gradient through it would be wrong. If its "
            "result depends on no control, call it inside `with stop_annotating():`."
        )
