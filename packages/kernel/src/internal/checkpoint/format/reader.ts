import { throwInvalid } from "./errors.ts"

const utf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true })

/** Reads fields in order, and never past the end of its bytes. */
export class ByteReader {
  private readonly source: Uint8Array
  private readonly view: DataView
  private at = 0

  constructor(source: Uint8Array) {
    this.source = source
    this.view = new DataView(source.buffer, source.byteOffset, source.byteLength)
  }

  get remaining(): number {
    return this.source.length - this.at
  }

  private advance(length: number | bigint, what: string): number {
    if (length > this.remaining) {
      throwInvalid(
        "malformed",
        `The checkpoint's ${what} needs ${length} bytes, and ${this.remaining} are left for it.`
      )
    }
    const start = this.at
    this.at += Number(length)
    return start
  }

  u32(what: string): number {
    return this.view.getUint32(this.advance(4, what), true)
  }

  u64(what: string): bigint {
    return this.view.getBigUint64(this.advance(8, what), true)
  }

  bytes(length: number | bigint, what: string): Uint8Array {
    const start = this.advance(length, what)
    return this.source.subarray(start, this.at)
  }

  text(what: string): string {
    const bytes = this.bytes(this.u32(what), what)
    try {
      return utf8.decode(bytes)
    } catch {
      return throwInvalid("malformed", `The checkpoint's ${what} is not UTF-8.`)
    }
  }
}
