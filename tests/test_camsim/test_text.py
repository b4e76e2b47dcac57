"""Messages for mistakes in TOML tables."""

import pytest

from camsim import InputError
from training.design import CameraRecipe


def test_a_misspelt_key_in_a_list_of_tables_is_named():
    with pytest.raises(InputError, match=r"unknown key 'lights\.1\.luxx'; did you mean 'lux'"):
        CameraRecipe.check({"lights": [{"lux": 1}, {"luxx": 10}]}, "recipe")
