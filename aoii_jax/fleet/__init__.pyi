from ._index import index as index
from ._scheduling import Schedule as Schedule
from ._scheduling import schedule as schedule
from ._sharing import Share as Share
from ._sharing import bound as bound
from ._sharing import share as share
