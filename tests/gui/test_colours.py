"""Contrast by WCAG 2, and colour blindness by the matrices of Machado, Oliveira and Fernandes (2009)."""

from itertools import combinations

import numpy as np
import pytest

from labkit.gui._theme import THEMES

VISIONS = {
    "normal": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}
TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])


def linear(colour):
    rgb = np.array(list(bytes.fromhex(colour[1:]))) / 255
    return np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)


def contrast(first, second):
    dark, light = sorted(TO_XYZ[1] @ linear(colour) + 0.05 for colour in (first, second))
    return light / dark


def lab(colour, vision):
    x, y, z = np.cbrt(TO_XYZ @ (VISIONS[vision] @ linear(colour)).clip(0, 1) / TO_XYZ.sum(axis=1))
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize("colours", THEMES.values(), ids=THEMES)
def test_text_and_lines_stand_out(colours):
    for text in (colours.text, colours.muted, colours.accent, colours.good, colours.warn, colours.alarm):
        assert min(contrast(text, colours.surface), contrast(text, colours.raised)) >= 4.5, text
    for line in (colours.measured, colours.model, *colours.series):
        assert contrast(line, colours.surface) >= 3, line


@pytest.mark.parametrize("vision", VISIONS)
@pytest.mark.parametrize("colours", THEMES.values(), ids=THEMES)
def test_lines_on_one_plot_can_be_told_apart(colours, vision):
    for pair in [(colours.beneath, colours.model), *combinations(colours.series, 2)]:
        assert np.linalg.norm(lab(pair[0], vision) - lab(pair[1], vision)) > 12, pair
