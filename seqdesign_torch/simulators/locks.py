"""A lock between processes that ends with its holder, on any file system."""

import errno
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease

LEASE_SECONDS = 10.0


def acquire(path: Path, patience: float = 0.0) -> BaseFileLock:
    """The lock, held; or filelock's `Timeout`."""
    lock: BaseFileLock = FileLock(path, fallback_to_soft=False)
    try:
        lock.acquire(timeout=patience)
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        # Some cluster file systems have no flock. A plain marker would outlive a job that is
        # killed; this one is taken over once its holder has stopped renewing it.
        lock = SoftFileLease(path.with_suffix(".lease"), lease_duration=LEASE_SECONDS)
        lock.acquire(timeout=patience + 1.25 * LEASE_SECONDS)
    return lock
