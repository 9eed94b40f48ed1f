// Joins a pool as many nodes at once. They share this process, since 64 processes would take 6 GiB.
import { readInviteFile } from "../../src/pool/invite_file.ts";
import { Member } from "../../src/pool/member.ts";

const invite = readInviteFile(Deno.args[0]);
const join = () => Member.join(invite, undefined, { workers: 1, event() {} });
const members = await Promise.all(Array.from({ length: Number(Deno.args[1]) }, join));
console.log(`admitted ${new Set(members.map(({ id }) => id)).size}`);
