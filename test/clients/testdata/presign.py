"""Presigns with boto3, and has curl use the URLs and the forms."""
import os
import pathlib
import subprocess
import sys

import boto3
from botocore.config import Config

endpoint, bucket = sys.argv[1:]
small, large = b"content", os.urandom(3 << 20)
pathlib.Path("empty").touch()
pathlib.Path("small").write_bytes(small)
pathlib.Path("large").write_bytes(large)


def curl(status, url, *arguments):
    got = subprocess.check_output(["curl", "--silent", "--output", "answer", "--write-out", "%{http_code}", *arguments, url])
    answer = pathlib.Path("answer").read_bytes()
    assert int(got) == status, (url, got, answer)
    return answer


for version in None, "s3v4":
    s3 = boto3.client("s3", endpoint_url=endpoint, config=Config(signature_version=version))
    key = f"{version}/a b+é~"

    def url(operation, **parameters):
        signed = s3.generate_presigned_url(operation, {"Bucket": bucket, **parameters})
        assert ("AWSAccessKeyId=" in signed) == (version is None), signed
        return signed

    put = url("put_object", Key=key, ContentType="image/png")
    curl(403, put, "--upload-file", "small", "--header", "Content-Type: text/html")
    curl(200, put, "--upload-file", "small", "--header", "Content-Type: image/png")
    assert curl(200, url("get_object", Key=key, ResponseContentDisposition="attachment; filename=a b")) == small
    assert key.split(" ")[0].encode() in curl(200, url("list_objects"))
    curl(204, url("delete_object", Key=key), "--request", "DELETE")

    upload = s3.create_multipart_upload(Bucket=bucket, Key=key)["UploadId"]
    curl(200, url("upload_part", Key=key, UploadId=upload, PartNumber=1), "--upload-file", "small")

    form = s3.generate_presigned_post(
        bucket, f"{version}/${{filename}}", {"x-amz-meta-a": "1"}, [{"x-amz-meta-a": "1"}, ["content-length-range", 1, len(large)]])
    fields = [part for name, value in form["fields"].items() for part in ("--form-string", f"{name}={value}")]
    curl(400, form["url"], *fields, "--form", "file=@empty")
    for name, content in ("small", small), ("large", large):
        curl(204, form["url"], *fields, "--form", f"file=@{name}", "--form", "submit=Upload")
        stored = s3.get_object(Bucket=bucket, Key=f"{version}/{name}")
        assert stored["Body"].read() == content and stored["Metadata"] == {"a": "1"}
