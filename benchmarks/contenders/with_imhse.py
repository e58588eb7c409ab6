import numpy as np

import imhse
import imhse.estimation
from contenders.problem import Answer


def estimate(problem):
    result = imhse.estimate(imhse.Model.from_dict(problem.spec), problem.log)
    tables = result.best, result.lower, result.upper
    return Answer(*(np.column_stack([table[name] for name in problem.states]) for table in tables))
