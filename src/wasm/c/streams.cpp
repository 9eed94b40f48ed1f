// Debian's C++ library for WASI is built without file streams, though their headers work.
#include <fstream>

#ifdef SKEIN_ADDS_FILE_STREAMS
template class std::basic_filebuf<char>;
template class std::basic_ifstream<char>;
template class std::basic_ofstream<char>;
#endif
