const wrap = (value: bigint): bigint => BigInt.asUintN(64, value)
const rotate = (value: bigint, bits: bigint): bigint => wrap(value << bits) | (value >> (64n - bits))

/** SipHash-1-3 with a key of zero. */
const sipHash13 = (message: Uint8Array): bigint => {
  let [a, b, c, d] = [0x736f6d6570736575n, 0x646f72616e646f6dn, 0x6c7967656e657261n, 0x7465646279746573n]
  const round = (): void => {
    a = wrap(a + b)
    b = rotate(b, 13n) ^ a
    c = wrap(c + d)
    d = rotate(d, 16n) ^ c
    a = wrap(rotate(a, 32n) + d)
    d = rotate(d, 21n) ^ a
    c = wrap(c + b)
    b = rotate(b, 17n) ^ c
    c = rotate(c, 32n)
  }

  // Whole words, the last of which ends in the low byte of the length.
  const padded = Buffer.alloc(message.length - (message.length % 8) + 8)
  padded.set(message)
  padded[padded.length - 1] = message.length & 0xff
  for (let at = 0; at < padded.length; at += 8) {
    const word = padded.readBigUInt64LE(at)
    d ^= word
    round()
    a ^= word
  }
  c ^= 0xffn
  for (let count = 0; count < 3; count++) round()
  return a ^ b ^ c ^ d
}

/** The chunk id of a named memory region. Files hold only this id, not the name. */
export const memoryId = (name: string): bigint => sipHash13(Buffer.concat([Buffer.from(name), Uint8Array.of(0xff)]))
