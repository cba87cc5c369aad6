"""One problem under many sets of values, in one call.

sets     which sets can share a mesh, and the estimate of each one's error
figures  their objectives and measures
march    Radau collocation on that mesh, for all of them at once
"""
