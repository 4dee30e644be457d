"""These tests download their models, so they undo the suite's offline mode unless the user has asked for it."""

import os

from ..conftest import USERS_OFFLINE_MODE

os.environ["HF_HUB_OFFLINE"] = USERS_OFFLINE_MODE
