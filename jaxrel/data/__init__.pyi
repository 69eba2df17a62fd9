from .either import failures_in as failures_in
from .either import without_causes as without_causes
from .events import Events as Events
from .lifetimes import Lifetimes as Lifetimes
from .packing import Data as Data
from .packing import Rows as Rows
from .table import evolve as evolve
