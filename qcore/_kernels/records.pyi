from typing import Any, TypeVar

_Record = TypeVar("_Record")

def records(
    cls: type[_Record], columns: dict[str, list[Any]], common: dict[str, Any]
) -> list[_Record]: ...
