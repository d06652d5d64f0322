import contextlib

import ecflow.errors

collected_warnings = getattr(ecflow.errors, "collected_warnings", lambda: contextlib.nullcontext([]))
