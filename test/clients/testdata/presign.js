// Presigns with the JavaScript SDK v2, and uses the URLs as a page would.
const assert = require('assert');
const crypto = require('crypto');
const AWS = require('aws-sdk');

const [endpoint, Bucket] = process.argv.slice(2);
const body = Buffer.from('content');
const object = {
  ContentType: 'image/png',
  CacheControl: 'max-age=60',
  ContentMD5: crypto.createHash('md5').update(body).digest('base64'),
  Metadata: {a: 'one two'},
  ACL: 'private',
  Tagging: 'k=v',
};

async function expect(status, url, request) {
  const response = await fetch(url, request);
  assert.equal(response.status, status, `${url}: ${await response.clone().text()}`);
  return response;
}

async function main() {
  // Left to itself, the SDK presigns with Version 2.
  for (const signatureVersion of ['v4', undefined]) {
    const s3 = new AWS.S3({endpoint, s3ForcePathStyle: true, signatureVersion});
    const sent = [{}, {'Content-Type': 'image/png', 'x-amz-meta-a': 'one two'}];
    if (signatureVersion) sent.push({'Content-Type': 'text/html'});
    for (const [i, headers] of sent.entries()) {
      const Key = `${signatureVersion}/${i} +é`;
      const url = s3.getSignedUrl('putObject', {Bucket, Key, ...object});
      await expect(400, url, {method: 'PUT', headers, body: Buffer.from('another')});
      await expect(403, url.replace('one', 'six'), {method: 'PUT', body});
      await expect(200, url, {method: 'PUT', headers, body});

      const got = await expect(200, s3.getSignedUrl('getObject', {Bucket, Key, ResponseContentDisposition: 'attachment; filename="a&b"'}));
      assert.equal(await got.text(), 'content');
      const names = ['content-type', 'cache-control', 'x-amz-meta-a', 'x-amz-tagging-count', 'content-disposition'];
      assert.deepEqual(names.map(name => got.headers.get(name)), ['image/png', 'max-age=60', 'one two', '1', 'attachment; filename="a&b"']);
    }

    const post = s3.createPresignedPost({Bucket, Fields: {key: 'posted'}});
    const form = new FormData();
    Object.entries(post.fields).forEach(([name, value]) => form.append(name, value));
    form.append('file', new Blob([body]));
    await expect(204, post.url, {method: 'POST', body: form});
  }
}

main();
