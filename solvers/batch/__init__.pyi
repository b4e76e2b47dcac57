from .options import Options as Options
from .run import Batch as Batch
