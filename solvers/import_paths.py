"""Methods that users name as `package.module:factory`."""

import os


def is_import_path(method: str) -> bool:
    """Whether it reads `package.module:factory`. A file of that name comes first."""
    module, _, attribute = method.partition(":")
    words = [*module.split("."), *attribute.split(".")]
    return all(word.isidentifier() for word in words) and not os.path.isfile(method)
