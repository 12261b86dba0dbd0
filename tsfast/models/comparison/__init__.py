"""The models that the papers compare themselves with, on our ops."""

from tsfast.models.comparison.fedformer import FEDformer
from tsfast.models.comparison.film import FiLM
from tsfast.models.comparison.filternet import FilterNet
from tsfast.models.comparison.fits import FITS
from tsfast.models.comparison.fredformer import Fredformer
from tsfast.models.comparison.softs import SOFTS
from tsfast.models.comparison.timesnet import TimesNet
from tsfast.models.comparison.tslanet import TSLANet

COMPARISON = {
    model.__name__.lower(): model
    for model in (TimesNet, FiLM, FEDformer, FITS, TSLANet, FilterNet, SOFTS, Fredformer)
}
