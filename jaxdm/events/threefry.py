"""JAX's own random generator, Threefry-2x32, in a form that XLA fuses with its neighbours.

On a CPU `jax.random` runs it as a loop over whole arrays, which takes three times as long and
would dominate the simulation of many experiments. A test holds this version equal to JAX's, bit for
bit. It works on NumPy arrays too.
"""

import numpy as np

from jaxdm.backend.types import AnyArray

# The generator's constants: the bits of each round's rotation, and what makes the third key word.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: AnyArray, high: AnyArray | np.uint32, low: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Scramble each counter into two random words. All numbers are uint32.

    There are five groups of four rounds, and the key is added again after each group.

    Args:
        key: two words, along the first axis.
        high, low: the two words of each counter. They broadcast with each other and the key's.
    """
    key_words = key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY
    first = high + key_words[0]
    second = low + key_words[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            first = first + second
            rotated = second << bits | second >> (32 - bits)
            second = first ^ rotated
        first = first + key_words[group % 3]
        second = second + key_words[(group + 1) % 3] + np.uint32(group)
    return first, second
