"""The weights of the contents, which are what is cached, from those of their names."""

from collections.abc import Mapping

from codedcache_coordinator.records.catalogue import Catalogue, Slot


def weights_by_place(catalogue: Catalogue, given: Mapping[str, float]) -> dict[Slot, float]:
    """A name weighs what is `given` for it, or else its own weight.

    A content weighs as much as the heaviest of its names, so a copy changes no placement.
    """
    given, weights = {catalogue.resolve(name): w for name, w in given.items()}, dict[Slot, float]()
    for name, slot in catalogue.slots.items():
        place, weight = catalogue.place_of(slot), given.get(name, catalogue.file(slot).weight)
        weights[place] = max(weights.get(place, weight), weight)
    return weights
