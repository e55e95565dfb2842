"""The one warning for an argument that does nothing in the call that has it."""

from bundlereg.notes import Notes


def warn_unused(notes: Notes, reason: str, /, **is_unused: object) -> None:
    """Warn of those arguments, by name, whose flag is true. The `reason` completes "... has no effect, because"."""
    names = [f"`{name}=`" for name, flag in is_unused.items() if flag]
    if names:
        warn_of_unused(notes, " and ".join(names), reason, several=len(names) > 1)


def warn_of_unused(notes: Notes, what: str, reason: str, several: bool) -> None:
    """Warn that something has no effect. `what` names it in words, since it may be only a part of an argument."""
    verb = "have" if several else "has"
    pronoun = "them" if several else "it"
    notes.warn("unused-argument", f"{what} {verb} no effect, because {reason}. Leave {pronoun} out.")
