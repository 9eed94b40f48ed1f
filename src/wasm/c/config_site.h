// Stands in front of the C++ library's own settings, and turns its file streams on. See stubs.cpp.
#include_next <__config_site>

#ifdef _LIBCPP_HAS_NO_FILESYSTEM
#undef _LIBCPP_HAS_NO_FILESYSTEM
#define SKEIN_ADDS_FILE_STREAMS
#endif
