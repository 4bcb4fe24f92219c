"""One question about a result."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Question:
    """Whether two points lie on the same neuron.

    Attributes
    ----------
    a, b : (z, y, x)
        In voxels, counted from the corner of the whole stack even if only a part was segmented.
    neurons : (int, int)
        The labels that they have now. 0 is none.
    doubt : float
        From 0 to 1, a rough chance that those labels are wrong.
    place : two (z, y, x)
        Where a's side and b's side come nearest to each other. The points themselves lie clear of
        it, since colours blend there.
    """

    a: tuple[int, int, int]
    b: tuple[int, int, int]
    neurons: tuple[int, int]
    doubt: float
    place: tuple[tuple[int, int, int], tuple[int, int, int]]

    def __str__(self) -> str:
        first, second = self.neurons
        if first == second:
            now = f"Both are in {first}"
        elif first and second:
            now = f"They are in {first} and {second}"
        else:
            now = f"One is in {first or second} and the other has no label"
        return f"Are a and b on one neuron? {now}."
