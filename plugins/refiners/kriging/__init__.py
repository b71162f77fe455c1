"""Wave-aligned kriging of the measurements, with the filter's field as drift."""
