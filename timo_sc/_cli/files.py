"""Reading the input, and writing each output whole or not at all."""

from __future__ import annotations

import contextlib
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import anndata
import pandas as pd
from anndata import AnnData

_FORMULA_STARTS = ("=", "+", "-", "@")


def check_paths(inputs: Sequence[Path], folder: Path, names: Sequence[str]) -> None:
    """Refuse inputs that are not there, and outputs that could not be written or would harm them."""
    for data in inputs:
        if not data.exists():
            raise FileNotFoundError(f"There is no file {data}.")
        if _is_zarr(data) and folder.resolve().is_relative_to(data.resolve()):
            raise FileExistsError(f"Writing to {folder} would change the input store. Choose another --out.")
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"{existing} is a file. Give --out a folder.")
    for path in filter(Path.exists, (folder / name for name in names)):
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder. Choose another --out.")
        if any(map(path.samefile, inputs)):
            raise FileExistsError(f"Writing {path} would overwrite the input. Choose another --out.")
        with _replacing(path):
            path.replace(path)  # changes nothing, but fails where a spreadsheet holds the file open


@contextlib.contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Give a scratch folder, whose files move into `folder` once all are made. A failure leaves nothing behind.

    Entering it proves that `folder` can be written.
    """
    new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            scratch = tempfile.TemporaryDirectory(dir=folder, prefix=".timo-")
        except OSError as error:
            raise OSError(f"Cannot write to {folder}: {error.strerror}. Choose another --out.") from error
        with scratch:
            yield Path(scratch.name)
            _move_all_or_none(Path(scratch.name), folder)
    except BaseException:
        for path in new_folders:
            with contextlib.suppress(OSError):
                path.rmdir()
        raise


def _move_all_or_none(scratch: Path, folder: Path) -> None:
    """Set the earlier files aside first, so that they can be put back if one cannot be replaced."""
    names = sorted(path.name for path in scratch.iterdir())
    (earlier := scratch / "earlier").mkdir()
    try:
        for name in names:
            with _replacing(folder / name):
                with contextlib.suppress(FileNotFoundError):
                    (folder / name).replace(earlier / name)
                (scratch / name).replace(folder / name)
    except BaseException:
        for name in names:
            if (earlier / name).exists():
                (earlier / name).replace(folder / name)
            elif not (scratch / name).exists():
                (folder / name).unlink()
        raise


def _replacing(path: Path) -> contextlib.AbstractContextManager[None]:
    return _explaining(f"Cannot replace {path}: {{}}. Close the program that has it open, or choose another --out.")


def is_h5mu(path: Path | None) -> bool:
    """Tell whether a file is named as holding a MuData."""
    return path is not None and path.suffix.lower() == ".h5mu"


def read(path: Path) -> AnnData:
    """Read an h5ad or h5mu file, or a zarr store, into memory."""
    if path.is_dir() and not _is_zarr(path):
        raise IsADirectoryError(f"{path} is a folder, but no zarr store. Give an h5ad or h5mu file, or a zarr store.")
    if is_h5mu(path):
        with _explaining("An h5mu file needs the mudata package: {}. Install timo_sc with its `mudata` extra."):
            import mudata
        with _explaining(f"Cannot read {path} as an h5mu file: {{}}"):
            return mudata.read_h5mu(path)
    with _explaining(f"Cannot read {path} as {'a zarr store' if path.is_dir() else 'an h5ad file'}: {{}}"):
        return anndata.read_zarr(path) if path.is_dir() else anndata.read_h5ad(path)


def read_lineage(path: Path) -> pd.DataFrame:
    """Read the possible changes of type. A header is required, or a first pair would be taken for one."""
    with _explaining(f"Cannot read {path} as a CSV file with the columns parent and child: {{}}"):
        return pd.read_csv(path, dtype=str, keep_default_na=False, na_values="")[["parent", "child"]]


def check_writable(adata: AnnData, path: Path) -> None:
    """Write a few cells on trial, since anndata reads some objects that it cannot write."""
    message = "anndata can read the input but not write it again: {}. Remove or rename that part, and run again."
    with warnings.catch_warnings(action="ignore"), _explaining(message):
        _write_hdf5(adata[:2].copy(), path)
    path.unlink()


def write(adata: AnnData, path: Path) -> None:
    """Write the result."""
    with _explaining(f"Cannot write {path.name}: {{}}"):
        _write_hdf5(adata, path)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table that is safe to open in a spreadsheet."""
    safe = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]).columns:
        safe[name] = [_as_text(value) for value in table[name]]
    text = safe.to_csv(index=False, lineterminator="\r\n")
    # Excel reads UTF-8 only after a byte-order mark, which some other readers trip over.
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _as_text(value: object) -> object:
    """Put an apostrophe before a label that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS) else value


def _is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def _write_hdf5(adata: AnnData, path: Path) -> None:
    with anndata.settings.override(allow_write_nullable_strings=True):  # the input may have had them
        (adata.write_h5mu if is_h5mu(path) else adata.write_h5ad)(path)


@contextlib.contextmanager
def _explaining(message: str) -> Iterator[None]:
    """Turn the many kinds of error that h5py, zarr and anndata raise into one, with the cause in place of `{}`."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        cause = "; ".join(part.rstrip(".") for part in [str(error), *getattr(error, "__notes__", [])])
        before, _, after = message.rpartition("{}")
        raise OSError(before + cause + after) from error
