"""Usage: python -m readers READER FILE RESULT [ARGUMENT].

The result is the contents, or the message of a refusal. Otherwise the last line of stderr says what
went wrong.
"""

import importlib
import pickle
import sys
from pathlib import Path

from .contents import RefusedError

if __name__ == "__main__":
    reader, path, output, *arguments = sys.argv[1:]
    try:
        result = vars(
            importlib.import_module(f".{reader}", __package__).read(Path(path), *arguments)
        )
    except RefusedError as refusal:
        result = {"refusal": str(refusal)}
    except Exception as error:  # The libraries raise nothing more specific.
        sys.exit(" ".join(str(error).split()) or "it is not laid out as that format is")
    Path(output).write_bytes(pickle.dumps(result))
