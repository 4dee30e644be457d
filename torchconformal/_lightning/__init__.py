"""The callback and all that it needs. Nothing else imports Lightning.

The lightning distribution installs two packages, `lightning.pytorch` and `pytorch_lightning`, and the
callback serves both. Whichever is imported last takes over their shared logger, so the user's is put back.
"""

import sys

_shared = sys.modules.get("lightning_utilities.core.rank_zero")
_users_logger = getattr(_shared, "log", None) if {"lightning", "pytorch_lightning"} & sys.modules.keys() else None

import pytorch_lightning  # noqa: E402, F401, I001
import lightning.pytorch  # noqa: E402, F401

if _users_logger is not None:
    vars(_shared)["log"] = _users_logger
