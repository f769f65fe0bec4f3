"""The seqdesign command, and `python -m seqdesign_torch`."""

import warnings

from .simulators.user_warnings import show_warning


def main() -> None:
    # For the whole process, since libraries also warn as they are imported and at exit.
    warnings.showwarning = show_warning
    from .cli.main import app

    app(prog_name="seqdesign")


if __name__ == "__main__":
    main()
