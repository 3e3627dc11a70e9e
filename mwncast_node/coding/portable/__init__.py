"""The codec in Python: the readable statement of what core/ does, with the same bytes and counters."""

from mwncast_node.coding.portable.decoder import Decoder
from mwncast_node.coding.portable.encoder import Encoder, coefficients, combine
from mwncast_node.coding.portable.field import kernel, kernels, use_kernel

__all__ = ["Decoder", "Encoder", "coefficients", "combine", "kernel", "kernels", "use_kernel"]
