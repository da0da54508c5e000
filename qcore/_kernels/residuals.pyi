from qcore._checks import Array

def weighted_moves(
    point: Array, image: Array, scales: list[float]
) -> tuple[Array, float, int, float]: ...
