"""The call that a warning advises."""

from typing import Any

from bundlereg.errors import plain

#: The `call` of a remedy whose arguments go to the model's own class, whichever that is.
MODEL = "model"


class Remedy:
    """A `call` to make again with these `arguments`: `"model"`, `"fit"`, or a function or a method of the result.

    In a message it prints as Python, between backticks.

    >>> print(Remedy("fit", cluster="market"), Remedy("model", zeros="counts"))
    `fit(cluster='market')` `zeros='counts'`
    """

    def __init__(self, call: str, /, **arguments: Any) -> None:
        self.call = call
        self.arguments = {name: plain(value) for name, value in arguments.items()}

    def __str__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.arguments.items())
        return f"`{arguments}`" if self.call == MODEL else f"`{self.call}({arguments})`"

    def __repr__(self) -> str:
        return f"<Remedy {self}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Remedy) and (self.call, self.arguments) == (other.call, other.arguments)
