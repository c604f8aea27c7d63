<?xml version="1.0" encoding="utf-8"?>
<D:multistatus xmlns:D="DAV:">
{%- for row in rows %}
<D:response><D:href>{{ row.href }}</D:href><D:propstat><D:prop>
<D:displayname>{{ row.name }}</D:displayname>
<D:getlastmodified>{{ row.modified }}</D:getlastmodified>
{%- if row.is_file %}
<D:resourcetype/>
<D:getcontentlength>{{ row.size.0 }}</D:getcontentlength>
<D:getcontenttype>{{ row.content_type() }}</D:getcontenttype>
{%- else %}
<D:resourcetype><D:collection/></D:resourcetype>
{%- endif %}
</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>
{%- endfor %}
</D:multistatus>
