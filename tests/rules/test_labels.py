"""What comes out joins to the frame that went in, and is the same after `save` and `load`."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import bsem_pymc as bs
from tests.rules.panel import QUICK, panel

DATA = panel().sample(frac=1, random_state=0).assign(kind=lambda d: np.where(d.w > 0, "hi", "lo"))
CODES = DATA.firm.str[1:].astype(int)
FRAMES = {
    "shuffled": DATA,
    "text index": DATA.set_axis([f"r{i}" for i in DATA.index]),
    "repeated index": DATA.set_axis(DATA.index % 7),
    "two levels": DATA.set_index(["firm", "year"]),
    "whole numbers": DATA.assign(firm=CODES),
    "large codes": DATA.assign(firm=CODES + 2**60),
    "booleans": DATA.assign(kind=DATA.w > 0),
    "ordered": DATA.assign(kind=pd.Categorical(DATA.kind, ["lo", "mid", "hi"], ordered=True)),
    "unordered": DATA.assign(firm=pd.Categorical(DATA.firm, sorted(set(DATA.firm))[::-1])),
    "dates": DATA.assign(year=pd.to_datetime(DATA.year.astype(str))),
    "zoned": DATA.assign(year=pd.to_datetime(DATA.year.astype(str)).dt.tz_localize("Asia/Tokyo")),
    "periods": DATA.assign(year=pd.PeriodIndex(DATA.year.astype(str), freq="Y")),
    "nullable": DATA.convert_dtypes(),
    "arrow types": DATA.convert_dtypes(dtype_backend="pyarrow"),
    "arrow": pa.table(DATA.reset_index(drop=True)),
    "polars": pl.from_pandas(DATA).with_columns(
        pl.col("firm").cast(pl.Categorical),
        pl.col("kind").cast(pl.Enum(["lo", "hi"])),
        pl.date("year", 1, 1).alias("year"),
        pl.col("x").cast(pl.Decimal(20, 10)),
    ),
}


@pytest.mark.parametrize("name", FRAMES)
def test_residuals_join_their_rows_before_and_after_saving(name, tmp_path):
    data = FRAMES[name]
    model = bs.System("y ~ x + lag(y) + kind", data, groups="firm", time="year")
    idata = model.fit(**QUICK).isel(chain=[0], draw=[0])
    left = (model.residuals(idata) + model.predict(idata)).squeeze(drop=True)
    given = data.reset_index() if isinstance(data, pd.DataFrame) else data.to_pandas()
    keys = pd.DataFrame({"firm": left["firm"], "year": left["year"], "found": left})
    if name == "zoned":
        keys["year"] = pd.to_datetime(keys["year"], utc=True)
    joined = keys.merge(given, on=["firm", "year"], validate="one_to_one")
    assert len(joined) == len(left) == len(DATA) - 12
    np.testing.assert_allclose(joined["found"], joined["y"].astype(float))
    bs.save(tmp_path / "fit.nc", model, idata)
    loaded, draws = bs.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(model)
    xr.testing.assert_identical(loaded.residuals(draws), model.residuals(idata))


def test_a_checkpoint_resumes_with_the_same_data_in_other_types(tmp_path):
    def study(data):
        model = bs.System("y ~ x", data, groups="firm", time="year")
        truth = {"y[Intercept]": 0, "y[x]": 1, "Sigma": 1}
        options = {"executor": "serial", "checkpoint": tmp_path / "log", "random_seed": 1}
        return bs.run_study(model, truth, 1, analyse=lambda d, _: {"m": d.y.mean()}, **options)

    first = study(DATA).results
    for name in ("nullable", "arrow types", "arrow"):
        pd.testing.assert_frame_equal(study(FRAMES[name]).results, first)
    pd.testing.assert_frame_equal(
        study(DATA.astype({"year": "int16", "firm": "category"})).results, first
    )
    with pytest.raises(bs.ModelError, match="another study"):
        study(DATA.assign(x=DATA.x + 1))
