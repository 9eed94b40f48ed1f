// What Debian's C++ library for WASI lacks: file streams, though their headers work, and
// exceptions.
#include <cstdlib>
#include <exception>
#include <fstream>
#include <string>
#include <typeinfo>

#ifdef SKEIN_ADDS_FILE_STREAMS
template class std::basic_filebuf<char>;
template class std::basic_ifstream<char>;
template class std::basic_ofstream<char>;
#endif

extern "C" __attribute__((import_module("skein"), import_name("stop"), noreturn)) void skein_stop(
    int signal, const char *text);

static const int ABORT_SIGNAL = 6;

// In the Itanium ABI, the type_info of a class with one base is followed by a pointer to the
// base's.
static const std::type_info *skein_only_base(const std::type_info *type) {
  bool has_one = std::string(typeid(*type).name()) == "N10__cxxabiv120__si_class_type_infoE";
  return has_one ? *reinterpret_cast<const std::type_info *const *>(type + 1) : nullptr;
}

static const char *skein_message(void *thrown, const std::type_info *type) {
  if (*type == typeid(const char *)) return *static_cast<const char **>(thrown);
  while (type != nullptr && *type != typeid(std::exception)) type = skein_only_base(type);
  return type == nullptr ? nullptr : static_cast<std::exception *>(thrown)->what();
}

extern "C" __attribute__((weak)) void *__cxa_allocate_exception(size_t size) noexcept {
  return std::malloc(size);
}

extern "C" __attribute__((weak)) void __cxa_throw(void *thrown, std::type_info *type,
                                                  void *(*)(void *)) {
  const char *message = skein_message(thrown, type);
  std::string quoted = message == nullptr ? "" : std::string(" (\"") + message + "\")";
  skein_stop(ABORT_SIGNAL,
             ("threw a C++ exception" + quoted + ", which no catch can stop here").c_str());
}
