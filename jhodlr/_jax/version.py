"""The one test of JAX's version."""

import jaxlib.version

# 0.12.1 is the first release seen to keep custom rules inside a scan, and to run batched LAPACK
# calls side by side without hanging.
OLD_JAX = jaxlib.version.__version_info__ < (0, 12, 1)
