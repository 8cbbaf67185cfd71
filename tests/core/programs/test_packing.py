"""Small arrays in one buffer, on their way to and from an accelerator."""

import jax
import numpy as np

from jaxmc.core.programs.packing import Packing, as_words, from_words

SMALL = [
    np.array([[1.5, np.nan, -0.0]], np.float32),
    np.array([True, False, True]),
    np.array(-7, np.int32),
    np.zeros((0, 2), np.float32),
    np.arange(6, dtype=np.uint32).reshape(2, 3).T,
    np.array([np.pi, 1e300]),
]


def assert_identical(found, expected):
    assert [(x.shape, x.dtype, np.asarray(x).tobytes()) for x in found] == [
        (x.shape, x.dtype, x.tobytes()) for x in expected
    ]


def test_a_program_gets_its_small_arguments_whole_from_one_buffer(float64):
    arrays = [*SMALL[:2], np.ones(1 << 15, np.float32), np.ones(3, np.int8), *SMALL[2:]]
    packing = Packing.of(arrays)
    packed = packing.packed(arrays)
    assert len(packed) == 3
    assert_identical(jax.jit(packing.unpacked)(packed), arrays)


def test_the_host_gets_a_programs_results_whole_from_one_buffer(float64):
    assert_identical(from_words(np.asarray(jax.jit(as_words)(SMALL)), [(x.shape, x.dtype) for x in SMALL]), SMALL)
