from . import datasets
from .clpf import CLPF
from .data.panel import Panel
from .infer.likelihood import log_likelihood, check_step
from .infer.objective import IWAE
from .infer.training import fit
from .storage import load, save
