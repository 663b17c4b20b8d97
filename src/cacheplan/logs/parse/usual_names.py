"""What logs call their columns, best first. Case, spaces and punctuation do not count."""

import re

from cacheplan.tables import column_key

_WHOLE_URLS = """request_uri ClientRequestURI full_url url.full url.original url request_url cs-uri
    request.uri request.url req.url http.url httpRequest.requestUrl http.request.uri
    cqu cquc cquuc pqu pquc"""
# Servers differ on whether these have the query, so a request line is trusted before them.
_PATHS = "uri RequestPath request.path path http.path http.target uri_path"
_PATHS_ALONE = "cs-uri-stem url.path reqPath ClientRequestPath document_uri"
_IDS = """content content_id object object_id obj_id obj cache_key hashed_path_query
    hashed_host_path_query item item_id video_id movie_id"""
_VAGUE_IDS = "resource file filename page id"
_FORWARDED = """x_forwarded_for http_x_forwarded_for xff forwarded_for fwd cs(X-Forwarded-For)
    request_X-Forwarded-For request.headers.X-Forwarded-For true_client_ip http_true_client_ip
    cf_connecting_ip http_cf_connecting_ip x_real_ip http_x_real_ip real_ip"""

# The roles of any log. Those of a cache's log are in `cache_roles`.
USUAL_NAMES = {
    "time": """timestamp time_iso8601 time_local datetime date_time EdgeStartTimestamp StartUTC
        msec ts time epoch unix_time unix_timestamp event_time time_stamp start_time reqTimeSec
        timestamp_ms time_ms ts_ms epoch_ms time_micros timestamp_utc time_utc clock_time
        time_start started_at StartLocal EdgeEndTimestamp TimeGenerated TimeGenerated[UTC]
        op_time relative_unix created_at cqtq date t""",
    "content": f"{_WHOLE_URLS} {_PATHS} {_PATHS_ALONE} {_IDS} key request {_VAGUE_IDS}",
    "object_size": "object_size obj_size content_size file_size",
    "size": """body_bytes_sent size bytes size_bytes EdgeResponseBodyBytes response_body_size
        response_body_bytes resp_body_size resp_body_bytes body_bytes response_size response_bytes
        resp_bytes bytes_sent sc-bytes EdgeResponseBytes DownstreamContentSize
        http.response.body.bytes http.response.bytes http.response.written httpRequest.responseSize
        bytes_out sent_bytes bytes_written totalBytes pscl psql content_length length""",
    "status": """status_code http_status http_status_code response_status response_code sc-status
        EdgeResponseStatus DownstreamStatus elb_status_code http.response.status_code
        http.response.status httpRequest.status pssc status response code""",
    "method": """request_method http_method cs-method ClientRequestMethod request.method reqMethod
        http.request.method httpRequest.requestMethod cqhm method verb""",
    "client": f"""client client_ip c-ip cs-ip remote_addr remote_ip remote_host ClientHost
        client_addr client_address remote_address request.client_ip request.remote_ip
        request.remote_addr httpRequest.remoteIp http.request.remoteaddr source.ip source.address
        cliIP chi src_ip ip ip_address {_FORWARDED} downstream_remote_address peer_addr
        remote client_id user_id user""",
    "host": """x-host-header http_host cs-host vhost virtual_host request_host ClientRequestHost
        reqHost RequestAddr authority host_header request.headers.host http.request.host url.domain
        url.host domain host server_name""",
    "query": """cs-uri-query query_string url.query queryStr ClientRequestQuery request_query
        uri_query query_params args query""",
    "cell": "cells cell",
    "count": """count requests request_count num_requests n_requests total_requests req_count
        number_of_requests op_count cnt hits hit_count views view_count num_views page_views
        downloads download_count plays play_count accesses access_count frequency freq""",
}
# Columns that only add to another role.
HELPER_NAMES = {
    "date": "date date-local date-utc",
    "request": "request request_line req http_request",
    "length": "sc-content-len rspContentLen sent_http_content_length response_content_length",
    "content_range": "content_range sent_http_content_range resp_headers.Content-Range",
    "range_start": "range_start",
    "range_end": "range_end sc-range-end",
    "header_size": "responseHeaderSize",
}


def bare_key(name: str) -> str:
    """A name's `column_key`, without the letter for its type that Azure's Log Analytics adds."""
    return column_key(re.sub(r"(?<=\w\w)_[sdb]$", "", name))


def keys_of(names: str) -> list[str]:
    return [column_key(name) for name in names.split()]


USUAL = {role: keys_of(names) for role, names in (USUAL_NAMES | HELPER_NAMES).items()}
URLS = keys_of(f"{_WHOLE_URLS} {_PATHS} {_PATHS_ALONE} request")
PATHS, PATHS_ALONE = keys_of(f"url {_PATHS} {_PATHS_ALONE}"), keys_of(_PATHS_ALONE)
VAGUE_IDS, FORWARDED = keys_of(f"key {_VAGUE_IDS}"), keys_of(_FORWARDED)
