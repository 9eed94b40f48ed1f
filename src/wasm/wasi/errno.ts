/** WASI's numbers for the errors that a module may meet. */
export const ERRNO = {
  SUCCESS: 0,
  EACCES: 2,
  EAGAIN: 6,
  EBADF: 8,
  EBUSY: 10,
  EDQUOT: 19,
  EEXIST: 20,
  EFAULT: 21,
  EFBIG: 22,
  EINVAL: 28,
  EIO: 29,
  EISDIR: 31,
  ELOOP: 32,
  EMFILE: 33,
  ENAMETOOLONG: 37,
  ENFILE: 41,
  ENOENT: 44,
  ENOSPC: 51,
  ENOSYS: 52,
  ENOTDIR: 54,
  ENOTEMPTY: 55,
  EPERM: 63,
  EROFS: 69,
  ESPIPE: 70,
  EXDEV: 75,
} as const;

/** A call of WASI throws this to return an error. */
export class WasiError extends Error {
  readonly errno: number;

  /** `notice` tells the user why Skein has refused. */
  constructor(readonly code: string, readonly notice?: string) {
    super(code);
    this.errno = ERRNO[code as keyof typeof ERRNO] ?? ERRNO.EIO;
  }
}
