"""Standard normal draws, the same as those of `shell/noise.h`.

Draw number n of a stream depends on the stream's key and on n alone: it is the n-th word of
SplitMix64 (Steele, Lea and Flood 2014, doi:10.1145/2660193.2660195) put through a ziggurat
(Marsaglia and Tsang 2000, doi:10.18637/jss.v005.i08). A rejected word is scrambled again instead
of taking the next one. So a stream's whole state is a count, and NumPy can draw ahead in blocks.
"""

import functools
import hashlib
import math
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from orbit.maths import Array

LAYERS = 256
TAIL_START = 3.6541528853610088
"""Where the base layer ends, such that 256 layers of equal area close at the top."""

_GAMMA = 0x9E3779B97F4A7C15
_MASK = 2**64 - 1
_BLOCK = 4096
_Words = TypeVar("_Words", int, NDArray[np.integer])


@functools.cache
def ziggurat() -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return each layer's half-width and the bell's height there, from the base up to the peak."""
    height = _bell(TAIL_START)
    area = TAIL_START * height + math.sqrt(math.pi / 2) * math.erfc(TAIL_START / math.sqrt(2))
    edges = [area / height, TAIL_START]
    while len(edges) < LAYERS:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + _bell(edges[-1]))))
    edges.append(0.0)
    return tuple(edges), tuple(map(_bell, edges))


def name_hash(name: str) -> int:
    """Return the 64 bits by which a task's name enters the key of its stream."""
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "little")


class Stream:
    """The draws of one task, from the place at which so many have been `drawn`."""

    def __init__(self, seed: float, name: str, drawn: int = 0) -> None:
        self.key = _scramble(_scramble(int(seed) & _MASK) ^ name_hash(name))
        self.drawn = drawn
        self._block = np.empty(0)
        self._block_start = 0

    def draw(self, count: int) -> Array:
        """Return the next `count` draws, as a view that must not be changed."""
        first = self.drawn - self._block_start
        if first + count > self._block.size:
            self._block = _normals(self.key, self.drawn, max(count, _BLOCK))
            self._block_start, first = self.drawn, 0
        self.drawn += count
        return self._block[first : first + count]


def _bell(x: float) -> float:
    return math.exp(-0.5 * x * x)


def _scramble(word: _Words) -> _Words:
    word = (word + _GAMMA) & _MASK
    word = ((word ^ (word >> 30)) * 0xBF58476D1CE4E5B9) & _MASK
    word = ((word ^ (word >> 27)) * 0x94D049BB133111EB) & _MASK
    return word ^ (word >> 31)


def _normals(key: int, first: int, count: int) -> Array:
    words = _scramble(np.arange(first, first + count, dtype=np.uint64) * _GAMMA + np.uint64(key))
    edges = np.array(ziggurat()[0])
    layers = (words % LAYERS).astype(np.intp)
    draws = (words.view(np.int64) >> 11) * 2.0**-52 * edges[layers]
    for index in np.flatnonzero(np.abs(draws) >= edges[layers + 1]):
        draws[index] = _normal(int(words[index]))
    return draws


def _normal(word: int) -> float:
    edges, heights = ziggurat()
    while True:
        layer = word % LAYERS
        signed = word - 2**64 if word >> 63 else word
        x = (signed >> 11) * 2.0**-52 * edges[layer]
        if abs(x) < edges[layer + 1]:
            return x
        if layer == 0:
            return math.copysign(_tail(word), x)
        word = _scramble(word)
        if heights[layer] + _uniform(word) * (heights[layer + 1] - heights[layer]) < _bell(x):
            return x
        word = _scramble(word)


def _tail(word: int) -> float:
    while True:
        word = _scramble(word)
        excess = -math.log(_uniform(word)) / TAIL_START
        word = _scramble(word)
        if -2 * math.log(_uniform(word)) > excess * excess:
            return TAIL_START + excess


def _uniform(word: int) -> float:
    """Map a word to (0, 1]."""
    return ((word >> 11) + 1) * 2.0**-53
