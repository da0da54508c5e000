from typing import Final

DEPARTURES: Final = 0
REFUSALS: Final = 1

class Outlet:
    @property
    def station(self) -> int: ...
    @property
    def kind(self) -> int: ...

def connect(
    components: list[list[int]],
    routes: list[list[tuple[int, float]]],
    overflow: list[list[tuple[int, float]]],
) -> tuple[list[dict[Outlet, float]], list[Outlet]]: ...
def stage_numbers(components: list[list[int]], inlets: list[dict[Outlet, float]]) -> list[int]: ...
