"""Aims most requests at the account that exists, and counts the replies."""

import atexit
import itertools
import os
from collections import Counter

import schemathesis

statuses: Counter[int] = Counter()
turns = itertools.cycle(["pub/", "priv/", "pub/", None])


@schemathesis.hook
def before_call(context, case, kwargs) -> None:
    parameters, area = case.path_parameters or {}, next(turns)
    # A real account's stream would never end.
    if area and "user" in parameters and not case.path.endswith("/stream"):
        parameters["user"] = os.environ["ACCOUNT"]
        if "path" in parameters:
            parameters["path"] = f"{area}{parameters['path']}"


@schemathesis.hook
def after_call(context, case, response) -> None:
    statuses[response.status_code] += 1


atexit.register(lambda: print(f"{statuses.total()} replies:", dict(sorted(statuses.items()))))
