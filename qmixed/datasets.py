"""Example data. All are bundled but the cholesterol table, which is downloaded once."""

from __future__ import annotations

import os
from pathlib import Path

import pandas as pd

from qmixed.exceptions import StorageError

__all__ = [
    "load_ais",
    "load_bcg",
    "load_bodyweight",
    "load_btheb",
    "load_cholesterol",
    "load_engel",
    "load_epil",
    "load_gag",
    "load_lung",
    "load_mathachieve",
    "load_orthodont",
    "load_oxboys",
    "load_pastes",
    "load_penicillin",
    "load_rats",
    "load_sleepstudy",
    "load_uti",
    "load_wagepan",
]

_CHOLESTEROL = "Cholesterol.txt"
_CHOLESTEROL_URL = (
    "https://raw.githubusercontent.com/cran/qrLMM/"
    "925ba5b849280322dcf719bb4c758bdb6ed55dcb/data/Cholesterol.txt"
)
_CHOLESTEROL_SHA256 = "50f0017bfae68a84c02967385345af4219c8b30817bba410ebd1a451372206e3"


def _bundled(name: str) -> pd.DataFrame:
    package = Path(__file__).parent
    folder = package / "_data" if (package / "_data").is_dir() else package.parent / "datasets"
    return pd.read_csv(folder / f"{name}.csv")


def load_orthodont() -> pd.DataFrame:
    """Load the orthodontic growth of 27 children (Potthoff and Roy, 1964; R package nlme).

    Returns
    -------
    pandas.DataFrame
        ``distance`` from the pituitary to the pterygomaxillary fissure (mm), ``age`` (years),
        ``Subject`` and ``Sex``. Levels are sorted, so the reference is Female; in R it is Male.

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_orthodont().shape
    (108, 4)
    """
    return _bundled("orthodont")


def load_rats() -> pd.DataFrame:
    """Load the weekly weights of 27 rats under three treatments (Box, 1950; R package heplots).

    Returns
    -------
    pandas.DataFrame
        ``id``, ``time`` (weeks, 0 to 4), ``trt`` (Control, Thiouracil or Thyroxin) and the weight
        ``y`` (g).

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_rats().shape
    (135, 4)
    """
    return _bundled("rats")


def load_sleepstudy() -> pd.DataFrame:
    """Load reaction times under sleep deprivation (Belenky et al., 2003; R package lme4).

    Returns
    -------
    pandas.DataFrame
        Mean ``Reaction`` time (ms), ``Days`` of the study and ``Subject``.

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_sleepstudy().shape
    (180, 3)
    """
    return _bundled("sleepstudy")


def load_pastes() -> pd.DataFrame:
    """Load paste strengths, casks within batches (Davies and Goldsmith, 1972; R package lme4).

    Returns
    -------
    pandas.DataFrame
        ``strength`` (as assayed), ``batch``, ``cask`` within the batch, and ``sample``, which
        names the pair.

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_pastes().shape
    (60, 4)
    """
    return _bundled("pastes")


def load_penicillin() -> pd.DataFrame:
    """Load a crossed penicillin assay (Davies and Goldsmith, 1972; R package lme4).

    Returns
    -------
    pandas.DataFrame
        ``diameter`` of the zone of inhibition (mm), ``plate`` and ``sample``.

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_penicillin().shape
    (144, 3)
    """
    return _bundled("penicillin")


def load_engel() -> pd.DataFrame:
    """Load Engel's (1857) budgets of Belgian households (R package quantreg).

    Returns
    -------
    pandas.DataFrame
        Yearly ``income`` and food expenditure ``foodexp`` (Belgian francs).

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_engel().shape
    (235, 2)
    """
    return _bundled("engel")


def load_epil() -> pd.DataFrame:
    """Load seizure counts of 59 people with epilepsy (Thall and Vail, 1990; R package MASS).

    Returns
    -------
    pandas.DataFrame
        Seizures ``y`` in a two-week ``period``, ``trt``, seizures in the eight-week baseline
        ``base``, ``age`` (years), ``V4`` (1 in the last period), ``subject``, and the centred
        logarithms ``lbase`` and ``lage``.

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_epil().shape
    (236, 9)
    """
    return _bundled("epil")


def load_oxboys() -> pd.DataFrame:
    """Load the heights of 26 boys in Oxford, on nine visits (Goldstein, 1987; R package nlme).

    Returns
    -------
    pandas.DataFrame
        ``Subject``, ``age`` (centred and scaled, from about −1 to 1), ``height`` (cm) and
        ``Occasion``.

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_oxboys().shape
    (234, 4)
    """
    return _bundled("oxboys")


def load_bodyweight() -> pd.DataFrame:
    """Load the weights of 16 rats on three diets (Crowder and Hand, 1990; R package nlme).

    Returns
    -------
    pandas.DataFrame
        ``weight`` (g), ``Time`` (days), ``Rat`` and ``Diet`` (categorical, 1 to 3).

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_bodyweight().shape
    (176, 4)
    """
    return _bundled("bodyweight").astype({"Diet": "category"})


def load_mathachieve() -> pd.DataFrame:
    """Load the High School and Beyond mathematics scores of 7,185 pupils (R package nlme).

    Returns
    -------
    pandas.DataFrame
        ``School``, ``Minority``, ``Sex``, socio-economic status ``SES`` and its school mean
        ``MEANSES``, and the score ``MathAch``.

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_mathachieve().shape
    (7185, 6)
    """
    return _bundled("mathachieve")


def load_wagepan() -> pd.DataFrame:
    """Load the wages of 545 young men, 1980 to 1987 (Vella and Verbeek, 1998; R's wooldridge).

    Returns
    -------
    pandas.DataFrame
        The man ``nr``, the ``year``, the log hourly wage ``lwage``, years of ``exper`` and
        ``educ``, and 0 or 1 for ``union``, ``married`` and ``black``.

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_wagepan().shape
    (4360, 8)
    """
    return _bundled("wagepan")


def load_lung() -> pd.DataFrame:
    """Load the survival of 228 patients with lung cancer (Loprinzi et al., 1994; R's survival).

    Returns
    -------
    pandas.DataFrame
        The institution ``inst``, ``time`` in days, ``status`` (1 censored, 2 dead), ``age``,
        ``sex`` (1 male, 2 female) and the performance score ``ecog``.

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_lung().shape
    (228, 6)
    """
    return _bundled("lung")


def load_ais() -> pd.DataFrame:
    """Load blood values of 202 Australian athletes (Telford and Cunningham, 1991; R's DAAG).

    Returns
    -------
    pandas.DataFrame
        ``sex``, ``sport``, haemoglobin ``hg`` in g/dL, and plasma ferritin ``ferr`` in ng/mL.

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_ais().shape
    (202, 4)
    """
    return _bundled("ais")


def load_bcg() -> pd.DataFrame:
    """Load 13 trials of the BCG vaccine (Colditz et al., 1994; R package HSAUR).

    Returns
    -------
    pandas.DataFrame
        ``Study``, ``Latitude``, ``Year``, and the cases of tuberculosis and the sizes of the arms:
        ``BCGTB`` of ``BCGVacc``, and ``NoVaccTB`` of ``NoVacc``.

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_bcg().shape
    (13, 7)
    """
    return _bundled("bcg")


def load_btheb() -> pd.DataFrame:
    """Load a trial of computer-based therapy for depression (Proudfoot et al., 2003; R's HSAUR).

    Returns
    -------
    pandas.DataFrame
        A row for each of 100 patients: ``id``, ``treatment`` (BtheB, "Beat the Blues", or TAU,
        treatment as usual), ``drug`` (antidepressants), the episode's ``length``, and the Beck
        Depression Inventory before treatment (``bdi.pre``) and at four visits (``bdi.2m`` to
        ``bdi.8m``), many of which are missing.

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_btheb().shape
    (100, 9)
    """
    return _bundled("btheb")


def load_uti() -> pd.DataFrame:
    """Load HIV viral loads after treatment was interrupted (Saitoh et al., 2008; R package lmec).

    Returns
    -------
    pandas.DataFrame
        ``Patid`` (72 children and adolescents), ``Days.after.TI``, the planned month ``Fup``, and
        ``RNA`` (copies/mL; missing at 11 visits). Where ``RNAcens`` is 1 or 2, ``RNA`` is the
        assay's lower or upper limit, and the true value lies beyond it.

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_uti().shape
    (373, 5)
    """
    return _bundled("uti")


def load_gag() -> pd.DataFrame:
    """Load glycosaminoglycans in the urine of 314 children (Prosser; R package MASS).

    Returns
    -------
    pandas.DataFrame
        ``Age`` (years, 0 to 17) and the concentration ``GAG``.

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_gag().shape
    (314, 2)
    """
    return _bundled("gag")


def _fetch_cholesterol() -> Path:
    import pooch

    cache = pooch.os_cache("qmixed")
    try:
        download = pooch.HTTPDownloader(timeout=15)
        digest = f"sha256:{_CHOLESTEROL_SHA256}"
        return Path(
            pooch.retrieve(_CHOLESTEROL_URL, digest, _CHOLESTEROL, cache, downloader=download)
        )
    except (OSError, ValueError) as error:
        cause = "its SHA-256 checksum is wrong" if "SHA256" in str(error) else type(error).__name__
        raise StorageError(
            f"The cholesterol data could not be downloaded ({cause}). Fetch {_CHOLESTEROL_URL} and "
            f"save it as {cache / _CHOLESTEROL}. Or put it in a folder that the environment "
            "variable QMIXED_DATA names, or pass its location as path=."
        ) from error


def load_cholesterol(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Load cholesterol of 200 Framingham participants (Zhang and Davidian, 2001; R package qrLMM).

    This table is not bundled. It is read from ``path``, else from the folder in the environment
    variable ``QMIXED_DATA``, else from qmixed's cache, into which it is downloaded once. Its
    SHA-256 checksum is checked in every case.

    Parameters
    ----------
    path : path, optional
        The file ``Cholesterol.txt``, or its folder.

    Returns
    -------
    pandas.DataFrame
        ``newid`` and ``ID`` of the person, ``cholst`` (mg/dL), ``sex`` (1 is male), ``age`` at
        baseline (years) and ``year`` since baseline.

    Examples
    --------
    >>> from qmixed import datasets
    >>> datasets.load_cholesterol().shape  # doctest: +SKIP
    (1044, 6)
    """
    import pooch

    folder = os.environ.get("QMIXED_DATA")
    if path is not None:
        file = Path(path).expanduser()
        file = file / _CHOLESTEROL if file.is_dir() else file
    elif not folder or not (file := Path(folder).expanduser() / _CHOLESTEROL).is_file():
        file = _fetch_cholesterol()
    if not file.is_file():
        raise StorageError(
            f"`path` must be the file {_CHOLESTEROL} or its folder; {file} does not exist."
        )
    if pooch.file_hash(str(file)) != _CHOLESTEROL_SHA256:
        raise StorageError(
            f"{file} is not the published table: its SHA-256 checksum differs. Fetch "
            f"{_CHOLESTEROL_URL} again, without changing its line endings."
        )
    return pd.read_csv(file, sep=r"\s+")
