"""An object has one identity during a trace, wherever the caller's function finds it."""

import sys
import types

import numpy as np
import pytest

from ars_nb.core.target import Target
from ars_nb.errors import NotProvedError
from ars_nb.tracing.evaluator import IntervalEvaluator

PREAMBLE = """
import collections, copy, dataclasses, datetime, enum, functools, operator, types, typing, weakref
import numpy as np, pandas as pd
from scipy import stats
class Weighted:
    def weigh(self, x): return np.cosh(x) if self is KEY else 0.0
class Kind(Weighted, enum.Enum): BACKGROUND = 1; LINE = 2
class Level(enum.IntEnum): LOW = 1; HIGH = 2
class Name(enum.StrEnum): LEFT = "left"; RIGHT = "right"
class Option(enum.Flag): A = 1; B = 2
class Bits(enum.IntFlag): A = 1; B = 2
class Raw(bytes, enum.Enum): A = b"a"; B = b"b"
class Day(datetime.date, enum.Enum): FIRST = 2020, 1, 1
@dataclasses.dataclass(frozen=True)
class Key: name: str
class Pair(typing.NamedTuple): kind: Kind; index: int
class Table(collections.UserDict): pass
class Ordered(collections.OrderedDict): pass
def link(x): return x
SOURCE, MISSING, MARKER, NORMAL = Weighted(), sentinel("MISSING"), object(), stats.norm()
KEY = Kind.LINE
def make_objects(*items):
    array = np.empty(len(items), object)
    for index, item in enumerate(items): array[index] = item
    return array
"""
KEYS = [
    *("Kind.LINE", "Level.HIGH", "Name.LEFT", "Option.A | Option.B", "Bits.B", "Raw.A"),
    *("Key('line')", "(Kind.LINE, 1)", "Pair(Kind.LINE, 1)", "frozenset([Kind.LINE])"),
    *("SOURCE", "MISSING", "MARKER", "NORMAL", "Key", "link"),
]
MAPPINGS = [
    *("frozendict", "types.MappingProxyType", "collections.ChainMap", "collections.UserDict"),
    *("Table", "lambda items: pd.Series(items.values(), make_objects(*items))"),
    "lambda items: functools.cache(lambda: items)",
]


@pytest.fixture
def load_function(monkeypatch):
    """Return a function that runs `source` as a module, and returns `lambda x: x * expression`."""

    def make_function(source, expression):
        monkeypatch.setitem(sys.modules, "model", module := types.ModuleType("model"))
        exec(f"{PREAMBLE}\n{source}\nf = lambda x: x * ({expression})", vars(module))
        return module.f

    return make_function


def assert_value_is_traced(function, expected=1):
    point = np.ones(1)
    bounds = IntervalEvaluator(Target(function)).compute_enclosure(point, point).value
    assert function(np.float64(1)) == pytest.approx(expected)
    assert [bounds.low[0], bounds.high[0]] == pytest.approx([expected] * 2)


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize("mapping", MAPPINGS)
def test_key_is_found_in_mapping(mapping, key, load_function):
    source = f"table = ({mapping})({{Kind.BACKGROUND: 0.0, {key}: 1.0}})"
    assert_value_is_traced(
        load_function(source, f"({key}) in (table() if callable(table) else table)")
    )


FRAME = "table = pd.DataFrame({'kind': list(Kind), 'weight': [3.0, 1.0], 'law': [None, NORMAL]})"
CASES = [
    (FRAME, "table.weight[table.kind == Kind.LINE].sum()"),
    (FRAME, "table.kind.isin({Kind.LINE}).sum()"),
    (FRAME, "table.kind.map({Kind.LINE: 1.0}).sum()"),
    (FRAME, "table.apply(lambda row: row.kind is Kind.LINE, axis=1).sum()"),
    (FRAME, "sum(row.weight for row in table.itertuples() if row.kind is Kind.LINE)"),
    (FRAME, "table.set_index('kind').weight.to_dict()[Kind.LINE]"),
    (FRAME, "table.law[1] is NORMAL"),
    (FRAME, "table.kind[1].weigh(x - 1)"),
    (f"{FRAME}; groups = table.groupby('kind', sort=False)", "len(groups.get_group(Kind.LINE))"),
    (f"{FRAME}; get = table.set_index('kind').weight.get", "get(Kind.LINE, 0)"),
    (f"{FRAME}; read = functools.cache(lambda: table)", "(read().kind == Kind.LINE).sum()"),
    (f"{FRAME}; g = np.vectorize(lambda kind: kind is Kind.LINE)", "g(table.kind).sum()"),
    ("kinds = pd.Categorical(list(Kind))", "(kinds == Kind.LINE).sum()"),
    ("index = pd.MultiIndex.from_tuples([(Level.HIGH, Key('a'))])", "(2, Key('a')) in index"),
    ("kinds = np.array([(Kind.LINE, 1.0)], 'O, f8')", "(kinds['f0'] == Kind.LINE).sum()"),
    ("record = np.array([(Kind.LINE, 1.0)], 'O, f8')[0]", "record['f0'] is Kind.LINE"),
    ("", "(np.array([Kind.LINE, Key]) == Key).sum()"),
    ("sources = np.array([SOURCE, Weighted()])", "(sources == SOURCE).sum()"),
    ("table = weakref.WeakKeyDictionary({SOURCE: 1.0})", "table.get(SOURCE, 0)"),
    ("reference = weakref.ref(SOURCE)", "reference() is SOURCE"),
    ("table = Ordered({Kind.LINE: 1.0})", "table.get(Kind.LINE, 0)"),
    ("kinds = collections.UserList(Kind)", "kinds.count(Kind.LINE)"),
    ("get = operator.itemgetter(Kind.LINE)", "get({Kind.LINE: 1.0})"),
    ("get = functools.cache(lambda: Option.A | Option.B)", "(Option.A | Option.B) is get()"),
    ("Option.get_kind = lambda self: Kind.LINE", "Option.A.get_kind() is Kind.LINE"),
    ("Day.get_kind = lambda self: Kind.LINE", "Day.FIRST.get_kind() is Kind.LINE"),
    ("g = np.frompyfunc(lambda kind: kind is Kind.LINE, 1, 1)", "g(Kind.LINE)"),
    ("class K(enum.Enum): A = 1; ok = enum.property(lambda self: self is K.A)", "K.A.ok"),
    ("class Weight(np.float64): get = lambda self: Kind.LINE\nw = Weight()", "w.get() is KEY"),
    ("Keys = Key | Pair", "isinstance(Key('a'), Keys) and issubclass(Key, Keys)"),
    ("", "copy.replace(Key('a'), name=x).name"),
    ("g = functools.partial(pow, functools.Placeholder, 2)", "g(x)"),
]


@pytest.mark.parametrize(("source", "expression"), CASES)
def test_object_identity_is_preserved_when_traced(source, expression, load_function):
    assert_value_is_traced(load_function(source, expression))


@pytest.mark.parametrize(
    ("source", "expression"),
    [
        ("table = Ordered({Key('line'): 1.0})", "table.get(Key('line'), 0)"),
        ("g = np.frompyfunc(lambda source: source is SOURCE, 1, 1)", "g(SOURCE)"),
        ("count = operator.methodcaller('count', SOURCE)", "count([SOURCE])"),
    ],
)
def test_tracing_raises_when_identity_cannot_be_preserved(source, expression, load_function):
    with pytest.raises(NotProvedError, match="holds objects that cannot be copied"):
        assert_value_is_traced(load_function(source, expression))


SETTINGS = """
import enum
lazy from lazy_package.values import MODEL
class Side(enum.Enum): LEFT = 1
side = Side.LEFT
"""


@pytest.mark.parametrize(
    ("source", "expression"),
    [
        ("lazy from lazy_package.values import MODEL", "MODEL == 'line'"),
        ("lazy from lazy_package.settings import MODEL", "MODEL == 'line'"),
        ("from lazy_package import settings", "settings.MODEL == 'line'"),
        ("lazy import lazy_package.values", "lazy_package.values.MODEL == 'line'"),
        ("lazy from lazy_package import values", "values.MODEL == 'line'"),
        ("lazy from lazy_package.settings import Side, side", "side is Side.LEFT"),
        ("lazy import numpy as np", "np.exp(x - 1)"),
        ("lazy from math import exp", "exp(x - 1)"),
        ("lazy from lazy_package.absent import LIMIT", "1 if x > 0 else x is LIMIT"),
    ],
)
def test_lazy_import_is_resolved(source, expression, load_function, tmp_path, monkeypatch):
    (package := tmp_path / "lazy_package").mkdir()
    (package / "__init__.py").touch()
    (package / "values.py").write_text("MODEL = 'line'")
    (package / "settings.py").write_text(SETTINGS)
    monkeypatch.syspath_prepend(tmp_path)
    try:
        assert_value_is_traced(load_function(source, expression))
    finally:
        for name in [name for name in sys.modules if name.startswith("lazy_package")]:
            del sys.modules[name]


@pytest.mark.parametrize(
    ("subject", "pattern"),
    [
        ("x", "float(value)"),
        ("x", "np.floating() as value"),
        ("x", "str(value) | list(value) | float(value)"),
        ("x", "Key(value) | float(value)"),
        ("int(x)", "int(value)"),
        ("Key(x)", "Key(float(value))"),
        ("x * np.ones(2)", "np.ndarray(ndim=value)"),
        ("pd.Series([2.0])", "pd.Series(size=value)"),
        ("frozendict(a=x)", "frozendict({'a': value})"),
    ],
)
def test_class_pattern_is_traced(subject, pattern, load_function):
    source = f"def g(x):\n match {subject}:\n  case complex(): pass\n  case {pattern}: return value"
    assert_value_is_traced(load_function(source, "g(x)"))
